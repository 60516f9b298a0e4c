"""Models that have no answer to the question asked."""

import math

import jax.numpy as jnp
import pytest

import jaxmc


def long_run(model, **options):
    with pytest.warns(jaxmc.ConvergenceWarning) as caught:
        solution = jaxmc.solve(model.replace(horizon=math.inf), tol=2e-2, key=0, max_cost=2e8, **options)
    assert not solution.converged
    return str(caught[0].message)


def test_a_model_that_drifts_has_no_stationary_state():
    model = jaxmc.Model(drift=lambda t, x, m, p: 0.1, diffusion=0.1, initial=0.0, horizon=1.0)
    assert "drifts" in long_run(model)


def test_a_limit_cycle_is_no_stationary_state():
    def drift(t, x, m, p):
        return (2 - jnp.sum(x**2)) * m - x + jnp.stack([-x[1], x[0]])

    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y), drift=drift, diffusion=0.1, initial=[1.0, 0.0], horizon=1.0
    )
    assert "oscillates" in long_run(model)


def test_a_cascade_of_defaults_is_reported():
    with pytest.raises(jaxmc.SolveError, match="cascade"):
        jaxmc.solve(jaxmc.models.contagion(feedback=2.0), tol=1e-2, key=0)
