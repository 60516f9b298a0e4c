"""Models that have no finite answer, and arguments that make no sense."""

import math
import re

import jax
import jax.numpy as jnp
import pytest

import jaxmc
from tests.truth import assert_true

WALK = jaxmc.Model(drift=lambda t, x, m, p: -1.0, diffusion=lambda t, x, m, p: 0.1, initial=1.0, horizon=2.0)


def failure(model):
    with pytest.raises(jaxmc.SolveError) as caught:
        jaxmc.solve(model, tol=1e-2, key=0)
    return str(caught.value), float(re.search(r"t = ([\d.]+\d|\d)", str(caught.value))[1])


def test_an_explosion_is_dated():
    message, when = failure(WALK.replace(drift=lambda t, x, m, p: x**2, diffusion=lambda t, x, m, p: 0.0))
    assert "explodes" in message
    assert when == pytest.approx(1.0, abs=0.05)


def test_steps_that_a_feedback_through_the_law_makes_unstable_are_no_explosion():
    # No particle's drift depends on its own state, so only the cloud's growth shows that h is too long.
    mean = jaxmc.Moments(lambda y, p: y)
    model = WALK.replace(interaction=mean, drift=lambda t, x, m, p: 1 - m, initial=0.0, horizon=3000.0)
    assert_true(jaxmc.solve(model.replace(diffusion=0.01), tol=1e-2, key=0), 1.0)


def test_a_drift_that_is_flat_almost_everywhere_still_settles():
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: jnp.abs(y)),
        drift=lambda t, x, m, p: -m * jnp.sign(x),
        diffusion=1e-3,
        initial=0.0,
        horizon=math.inf,
    )
    # Laplace's law, whose scale b = E|X| solves b = σ² / 2b.
    assert_true(jaxmc.solve(model, jnp.abs, tol=3e-5, key=0), 1e-3 / math.sqrt(2))


def test_a_coefficient_outside_its_domain_is_named_and_dated():
    message, when = failure(WALK.replace(diffusion=lambda t, x, m, p: 1e-3 * jnp.sqrt(x)))
    assert "The diffusion is not finite" in message
    assert "clip the argument" in message
    assert when == pytest.approx(1.0, abs=0.05)


def test_a_clip_that_is_there_is_not_advised():
    message, _ = failure(WALK.replace(diffusion=lambda t, x, m, p: 1e-3 * jnp.log(jnp.maximum(x, 0))))
    assert "The diffusion is not finite" in message
    assert "clip the argument" not in message


@pytest.mark.slow
def test_a_state_that_a_wall_stops_is_not_said_to_explode():
    racing = WALK.replace(drift=lambda t, x, m, p: x**4, boundary=jaxmc.Absorb(high=1e17), initial=1.0)
    assert "explodes" not in failure(racing)[0]


def test_an_observable_outside_its_domain_is_named():
    message, when = failure(WALK.replace(observable=jnp.log))
    assert "The observable is not finite" in message
    assert when == 2


def test_a_drawn_start_that_is_not_finite():
    model = WALK.replace(initial=lambda key, p: jnp.log(jax.random.normal(key)))
    with pytest.raises(jaxmc.ModelError, match="initial gives a state that is NaN"):
        jaxmc.solve(model, tol=1e-2, key=0, tamed=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tol": 0}, "tol must be one positive"),
        ({"tol": float("nan")}, "tol must be one positive"),
        ({"tol": "0.1"}, "tol must be one positive"),
        ({"tol": 1e-9}, "finer than float32 allows.*float64"),
        ({"method": "iterated_mlmc"}, "Did you mean 'iterated-mlmc'"),
        ({"sampler": "Sobol"}, "Did you mean 'sobol'"),
        ({"grid": "no"}, "grid must be True or False"),
        ({"max_seconds": -1}, "max_seconds must be one positive"),
        ({"relaxation": 2}, "at most 1"),
        ({"devices": 2}, "devices must be JAX devices"),
        ({"key": 0.5}, "key must be one JAX key"),
    ],
)
def test_a_wrong_argument(arguments, message):
    with pytest.raises(jaxmc.ModelError, match=message):
        jaxmc.solve(WALK, **({"tol": 0.1, "key": 0} | arguments))


def test_work_that_would_never_end_is_refused_with_its_cost():
    with jax.enable_x64(True), pytest.raises(jaxmc.ModelError, match=r"would take about .* max_seconds"):
        jaxmc.solve(WALK, tol=1e-10, key=0, sampler="random")


def test_solve_under_jit_points_to_simulate():
    with pytest.raises(jaxmc.ModelError, match="simulate"):
        jax.jit(lambda key: jaxmc.solve(WALK, tol=0.1, key=key).value)(jax.random.key(0))
