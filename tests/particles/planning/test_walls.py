"""Models at walls whose coarse runs agree and are wrong: each is solved, or has an infinite error."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from experiments.cases import HIDDEN
from tests.truth import assert_true

STRIP = HIDDEN["two_walls"].model()


def root(x):
    return jnp.sqrt(jnp.maximum(x, 0))


def test_steps_grow_with_time_where_two_walls_soon_absorb_every_particle():
    found = jaxmc.solve(STRIP, lambda x: x >= 1, tol=1e-2, key=0)
    assert_true(found, 0.3)
    assert found.plan.finest_steps <= 1024


def test_the_error_is_infinite_if_no_affordable_step_stays_between_two_walls():
    with pytest.warns(jaxmc.ConvergenceWarning, match="from wall to wall"):
        assert jaxmc.solve(STRIP.replace(boundary=jaxmc.Reflect(0.0, 1.0)), tol=1e-2, key=0).error == math.inf


def test_the_error_is_infinite_if_an_indicator_jumps_next_to_a_root_of_the_noise():
    with pytest.warns(jaxmc.ConvergenceWarning, match="the noise vanishes"):
        assert HIDDEN["root_no_wall"].solve(0, max_cost=1e6).error == math.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["upswing", "exponential_neuron", "exponential_neuron_to_0", "heston_smile", "two_walls"]
)
def test_it_is_solved(name):
    assert_true(HIDDEN[name].solve(0), HIDDEN[name].answer)


@pytest.mark.slow
def test_a_passage_time_has_its_density():
    case = HIDDEN["passage"]
    law = case.solve(0)
    assert law.converged
    assert np.abs(law.cdf(case.places) - case.answer.cdf(case.places)).max() < 4 * law.error
    assert law.density(0.33) == pytest.approx(case.answer.pdf(0.33), rel=0.1)


@pytest.mark.slow
def test_a_life_that_is_shorter_than_every_even_step_is_resolved():
    model = jaxmc.Model(
        drift=lambda t, x, m, p: [-1 - 0.01 * x[0], 1.0],
        boundary=jaxmc.Absorb(0.0, component=0),
        initial=[1.0, 0.0],
        horizon=1e3,
    )
    assert_true(jaxmc.solve(model, lambda x: x[1], tol=3e-4, key=0), 100 * math.log(1.01))


@pytest.mark.slow
def test_a_root_of_the_noise_that_keeps_its_particles_is_no_boundary_layer():
    # Feller's branching diffusion dies out by time 1 with this probability.
    model = jaxmc.Model(
        drift=lambda t, x, m, p: -x / 2, diffusion=lambda t, x, m, p: root(x), initial=0.5, horizon=1.0
    )
    assert_true(jaxmc.solve(model, lambda x: x <= 0, tol=5e-3, key=0), math.exp(-0.5 / math.expm1(0.5)))


@pytest.mark.slow
def test_particles_that_fire_together_are_no_cascade_without_feedback():
    model = jaxmc.Model(
        interaction=jaxmc.Flux(),
        drift=lambda t, x, m, p: 1.0,
        boundary=jaxmc.Reset(1.0, 0.0),
        initial=0.0,
        horizon=1.3,
    )
    assert_true(jaxmc.solve(model, tol=1e-3, key=0), 0.3)
