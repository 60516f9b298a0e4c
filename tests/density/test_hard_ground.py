"""Models on which meshes that agree could all be wrong. Each error bar must hold."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc
from experiments.cases import CASES, HIDDEN, Case
from jaxmc import models

pytestmark = pytest.mark.slow

MEAN = jaxmc.Moments(lambda y, p: y)


def case(truth, observable=None, tol=1e-4, **fields):
    """Brownian motion from 0 up to time 1, unless the fields say otherwise."""
    plain = {"drift": lambda t, x, m, p: 0.0, "diffusion": 1.0, "initial": 0.0, "horizon": 1.0}
    return Case(
        "density", lambda: jaxmc.Model(observable=observable, **plain | fields), lambda: truth, "", {}, tol
    )


def gibbs_tail(potential, noise):
    def mass(low, high):
        return integrate.quad(
            lambda x: np.exp(-2 * potential(x) / noise**2), low, high, points=[low / 2 + high / 2]
        )[0]

    return mass(0, 2) / (mass(0, 2) + mass(-2, 0))


_SPIKED = stats.Mixture([stats.Normal(), stats.Normal(mu=3.0, sigma=1e-3)], weights=[0.95, 0.05])

SOLVED = {
    # The drift is a wall of height 2 in the potential, so the odds of the two exits change by e².
    "a thin barrier": case(
        0.3 / (0.5 + 0.5 * math.e**2),
        lambda x: x >= 1,
        drift=lambda t, x, m, p: -jnp.exp(-(((x - 0.5) / 1e-6) ** 2)) / (1e-6 * math.sqrt(math.pi)),
        boundary=jaxmc.Absorb(0.0, 1.0),
        initial=0.3,
        horizon=math.inf,
    ),
    "a narrow window": case(stats.norm.pdf(0.7), lambda x: jnp.where(abs(x - 0.7) < 1e-7, 5e6, 0.0)),
    "a leak that takes 1e10": case(
        gibbs_tail(lambda x: x**4 / 4 - x**2 / 2 + 0.002 * x, 0.15),
        lambda x: x > 0,
        1e-3,
        drift=lambda t, x, m, p: x - x**3 - 0.002,
        diffusion=0.15,
        initial=1.0,
        horizon=math.inf,
    ),
    # The mean moves at the speed 1, and the noise gives a variance of 1 as it passes 0.4.
    "a pulse in m": case(
        1.01,
        lambda t, x, m, p: (x - m) ** 2,
        1e-2,
        interaction=MEAN,
        drift=lambda t, x, m, p: 1.0,
        diffusion=lambda t, x, m, p: jnp.sqrt(
            0.01 + jnp.exp(-(((m - 0.4) / 1e-3) ** 2)) / (1e-3 * math.sqrt(math.pi))
        ),
    ),
    "a spike": case(
        HIDDEN["spike"].answer,
        lambda t, x, m, p: m,
        1e-2,
        interaction=jaxmc.Density(),
        diffusion=1e-3,
        initial=_SPIKED,
    ),
    # Barenblatt's solution of ∂p/∂t = ∂²(p²)/∂x², from time 1 to 2.
    "a porous medium": case(
        (18 ** (2 / 3)) / 5,
        lambda x: x**2,
        1e-3,
        interaction=jaxmc.Density(),
        diffusion=lambda t, x, m, p: jnp.sqrt(2 * m),
        initial=stats.beta(2, 2, -(9 ** (1 / 3)), 2 * 9 ** (1 / 3)),
    ),
    "a lognormal's logarithm and square": case(
        np.array([-0.5, math.e]),
        lambda x: jnp.stack([jnp.log(x), x**2]),
        diffusion=lambda t, x, m, p: x,
        initial=1.0,
    ),
    "a drift that is singular at 0": case(3.01, lambda x: x**2, drift=lambda t, x, m, p: 1 / x, initial=0.1),
    "a free phase": Case(
        "density",
        lambda: (
            CASES["locked"]
            .model()
            .replace(boundary=jaxmc.Periodic(-np.pi, np.pi), initial=jaxmc.Normal(0.3, 0.5))
        ),
        CASES["locked"].reference,
        "",
        CASES["locked"].question,
        1e-5,
    ),
    "a vector of one": case(
        np.exp(-0.5),
        lambda x: x[0],
        interaction=jaxmc.Conditional(lambda y, p: y),
        drift=lambda t, x, m, p: -m / 2,
        initial=jaxmc.Transformed(jaxmc.Uniform(0.0, 1.0), lambda u, p: jnp.stack([3 * u**2])),
    ),
} | {
    name: HIDDEN[name]
    for name in ("earnings_bump", "stimulus", "hilltop", "root_no_wall", "exponential_neuron_to_0")
}

PERHAPS_UNSOLVED = {
    # The kernel is -δ′ smoothed, so m is the density's slope, and E[-X m] = ∫p² / 2.
    "a narrow odd kernel": case(
        1 / (4 * math.sqrt(2 * math.pi)),
        lambda t, x, m, p: -x * m,
        1e-2,
        interaction=jaxmc.Convolution(
            lambda z, p: -z * jnp.exp(-((z / 1e-3) ** 2) / 2) / (1e-9 * math.sqrt(2 * math.pi))
        ),
        initial=jaxmc.Normal(),
    ),
    # While the drift is on, it swamps the noise on every mesh within reach.
    "a swamped noise": case(
        1.01,
        lambda x: x**2,
        1e-5,
        drift=lambda t, x, m, p: jnp.where(t < 0.01, 100.0, 0.0),
        diffusion=0.1,
    ),
    "a heavy tail": case(4.0, lambda x: x**2, initial=stats.t(3)),
    "a hilltop": case(
        0.705495,
        interaction=MEAN,
        drift=lambda t, x, m, p: m - x**3,
        diffusion=math.sqrt(0.6),
        initial=jaxmc.Normal(1e-9, 0.5),
        horizon=1e4,
    ),
    "a threshold that moves with m": case(
        0.5, lambda t, x, m, p: x > m, interaction=MEAN, drift=lambda t, x, m, p: 0.3
    ),
}


def solved(one, max_cost=None):
    """Some references have only six digits."""
    with warnings.catch_warnings(action="ignore", category=jaxmc.ConvergenceWarning):
        found = one.solve(0, method="fokker-planck", max_cost=max_cost)
    value, error, truth = one.compare(found)
    assert np.all(np.abs(value - truth) <= 2 * error + 1e-6 * abs(truth)), f"{truth} is not within\n{found}"
    return found


@pytest.mark.parametrize("name", SOLVED)
def test_it_converges_to_the_truth(name):
    found = solved(SOLVED[name])
    assert found.converged, found.notes


@pytest.mark.parametrize("name", PERHAPS_UNSOLVED)
def test_the_error_holds_whether_it_converges_or_not(name):
    # With a kernel, the cost counts pairs of cells.
    solved(PERHAPS_UNSOLVED[name], 3e7 if "kernel" in name else 1e6)


@pytest.mark.parametrize(
    "model",
    [
        models.contagion(feedback=3.0),
        case(0.0, interaction=jaxmc.Moments(lambda y, p: jnp.log(y)), drift=lambda t, x, m, p: m).model(),
        case(0.0, drift=lambda t, x, m, p: jnp.sin(t) - x, horizon=math.inf).model(),
    ],
    ids=["a cascade", "an undefined moment", "seasons"],
)
def test_no_error_is_claimed_where_there_is_no_answer(model):
    with pytest.warns(jaxmc.ConvergenceWarning):
        found = jaxmc.solve(model, tol=1e-3, key=0, method="fokker-planck", max_cost=1e6)
    assert found.error == math.inf


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"drift": lambda t, x, m, p: x**2, "initial": 2.0}, "explodes"),
        ({"drift": lambda t, x, m, p: jnp.log(x - 1)}, "outside its domain"),
        ({"observable": lambda x: jnp.log(x)}, "observable"),
    ],
)
def test_a_model_with_no_solution_is_an_error(changes, cause):
    with pytest.raises(jaxmc.SolveError, match=cause):
        case(0.0, **changes).solve(0, method="fokker-planck")
