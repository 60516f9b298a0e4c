"""Two features that together once passed every check. Each is solved, or has an error that holds."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Absorb, Jumps, Model, Reflect

ALLELE = Model(
    drift=lambda t, x, m, p: 0.005 * (1 - x) - 0.02 * x,
    diffusion=lambda t, x, m, p: jnp.sqrt(jnp.maximum(x * (1 - x), 0)),
    boundary=Reflect(0.0, 1.0),
    initial=0.5,
    horizon=50.0,
)
EXIT = Model(
    drift=lambda t, x, m, p: [-1.0, 0.0],
    diffusion=1.0,
    boundary=Absorb(low=0.0, component=0),
    initial=[1.0, 0.0],
    horizon=1000.0,
)
CARRIED = Model(
    drift=lambda t, x, m, p: -x,
    common_diffusion=0.3,
    boundary=Absorb(high=1.2),
    initial=0.0,
    horizon=math.inf,
)
ENTROPIC = Model(
    interaction=jaxmc.Moments(lambda y, p: jnp.exp(8 * y)),
    drift=lambda t, x, m, p: jnp.log(m) / 8 - x,
    diffusion=math.sqrt(2),
    initial=jaxmc.Normal(),
    horizon=1.0,
)
CASES = {
    "a moment that few particles carry": (ENTROPIC, None, 4.0),
    "a wall where the noise vanishes": (ALLELE, None, 0.2 + 0.3 * math.exp(-1.25)),
    "the place of an exit": (EXIT, lambda x: jnp.cos(x[1]), math.exp(1 - math.sqrt(2))),
    "a wall that only common noise reaches": (CARRIED, None, 1.2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_error_holds(name):
    model, observable, truth = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmc.ConvergenceWarning)
        solution = jaxmc.solve(model, observable, tol=1e-2, key=0, max_cost=5e7)
    assert abs(solution.value - truth) <= 5 * solution.error


def test_a_particle_does_not_jump_on_at_the_rate_of_the_state_that_it_left():
    jumps = Jumps(lambda t, x, m, p: jnp.where(x == 0, 1.0, 1e-9), 1.0)
    model = Model(drift=lambda t, x, m, p: 0.0, jumps=jumps, initial=0.0, horizon=8.0)
    run = jaxmc.simulate(model, lambda x: x > 1, jaxmc.Plan("particles", steps=8, particles=1024), 0)
    assert not np.any(run.path)


@pytest.mark.slow
def test_a_budget_ends_the_search_for_a_finite_run():
    bubble = Model(drift=lambda t, x, m, p: 0.0, diffusion=lambda t, x, m, p: x**2, initial=1.0, horizon=1.0)
    with pytest.raises(jaxmc.SolveError, match=r"no estimate yet.*max_cost"):
        jaxmc.solve(bubble, tol=1e-2, key=0, max_cost=1e6)
