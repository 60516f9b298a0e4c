"""Tests that need no answer: a model and the same model written otherwise agree within their errors."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from experiments.invariance import extended, rescaled

# Each of two errors comes from at least 16 replicates, and the test fails by chance once in 10,000.
STANDARD_ERRORS = stats.t.isf(1e-4 / 2, 15)

SMOOTH = jaxmc.Model(
    interaction=jaxmc.Moments(lambda y, p: jnp.sin(y)),
    drift=lambda t, x, m, p: m - x + jnp.cos(2 * t),
    diffusion=0.6,
    initial=jaxmc.Normal(0.3, 0.4),
    horizon=1.5,
    observable=lambda x: x**2,
)
WALLED = jaxmc.Model(
    interaction={"rank": jaxmc.Tail(), "lost": jaxmc.Flux()},
    drift=lambda t, x, m, p: t - m["rank"] * x - 0.3 * m["lost"],
    diffusion=lambda t, x, m, p: 0.5 + 0.2 * x,
    boundary=(jaxmc.Absorb(low=0.0), jaxmc.Reflect(high=1.5)),
    jumps=jaxmc.Jumps(lambda t, x, m, p: 2 * t, lambda key, t, x, m, p: -0.3 * x),
    initial=jaxmc.Uniform(0.3, 1.0),
    horizon=1.0,
)
CROWDED = jaxmc.Model(
    interaction={"crowd": jaxmc.Density(), "push": jaxmc.Convolution(lambda z, p: jnp.tanh(z))},
    drift=lambda t, x, m, p: m["crowd"] + x * m["push"] / 2,
    diffusion=0.5,
    initial=stats.logistic(0.5, 0.2),
    horizon=0.5,
)
SETTLING = SMOOTH.replace(drift=lambda t, x, m, p: m / 2 - x + 1, horizon=math.inf)


def assert_agree(model, *others, tol=1e-2):
    first, *rest = (jaxmc.solve(one, tol=tol, key=key) for key, one in enumerate((model, *others)))
    for found in rest:
        assert found.converged
        assert abs(found.value - first.value) <= STANDARD_ERRORS * np.hypot(found.error, first.error)


def test_units_and_a_mirror_change_nothing():
    assert_agree(rescaled(SMOOTH, 2e3, time=3e-4), rescaled(SMOOTH, -3e-4, time=7e3), tol=3e-3)


@pytest.mark.slow
def test_units_an_origin_a_mirror_and_a_clock_change_nothing_at_walls_and_jumps():
    assert_agree(WALLED, extended(rescaled(WALLED, -30.0, 70.0, 0.02), clock=True))


@pytest.mark.slow
def test_units_an_origin_and_a_mirror_change_no_local_force():
    assert_agree(rescaled(CROWDED, 1.0, 1.0), rescaled(CROWDED, -30.0, 70.0, 0.02))


@pytest.mark.slow
def test_an_origin_and_an_idle_component_do_not_change_the_long_run():
    assert_agree(SETTLING, extended(rescaled(SETTLING, 0.1, 0.3, 3.0)))


def test_a_reset_has_no_mirror_image():
    with pytest.raises(ValueError, match="no mirror image"):
        rescaled(jaxmc.models.integrate_and_fire(), -1.0)
