"""Stationary states that a short run seems to have reached already."""

import math

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxmc
from experiments.cases.case import Case
from experiments.cases.slow import MEAN, SQUARE


def ruin() -> jaxmc.Model:
    return jaxmc.Model(
        drift=lambda t, x, m, p: 0.0,
        diffusion=1.0,
        boundary=jaxmc.Absorb(0.0, 100.0),
        initial=30.0,
        horizon=math.inf,
    )


def regular_neuron() -> jaxmc.Model:
    return jaxmc.Model(
        interaction=jaxmc.Flux(),
        drift=lambda t, x, m, p: 0.1,
        diffusion=0.05,
        boundary=jaxmc.Reset(1.0, 0.0),
        initial=0.0,
        horizon=math.inf,
        observable=lambda t, x, m, p: m,
    )


def cooling(rate: float) -> jaxmc.Model:
    """The rate only sets the unit of time."""
    return jaxmc.Model(
        drift=lambda t, x, m, p: -rate * (x - 290),
        diffusion=0.4 * math.sqrt(rate),
        initial=300.0,
        horizon=math.inf,
    )


def slow_mean() -> jaxmc.Model:
    """The variance settles at the rate 2, and the mean at the rate 0.003."""
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: m - x + 0.003 * (1 - x),
        diffusion=1.0,
        initial=0.0,
        horizon=math.inf,
    )


def stimulus() -> jaxmc.Model:
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: m / 2 - x + jnp.where(t > 20, 1.0, 0.0),
        diffusion=0.5,
        initial=0.0,
        horizon=math.inf,
    )


def wandering_mean() -> jaxmc.Model:
    """The conditional mean is an Ornstein-Uhlenbeck process whose rate and noise are both 0.02."""
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: 0.98 * m - x,
        diffusion=1.0,
        common_diffusion=0.02,
        initial=0.0,
        horizon=math.inf,
    )


def hilltop() -> jaxmc.Model:
    """Desai and Zwanzig's model, from close to the symmetric state, which is unstable."""
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: m - x**3,
        diffusion=0.9,
        initial=jaxmc.Normal(0.01, 0.5),
        horizon=math.inf,
    )


def _magnetisation() -> float:
    x = np.linspace(-4, 4, 801)
    return optimize.brentq(lambda m: special.softmax((m * x - x**4 / 4) / 0.405) @ x - m, 0.1, 2)


_GIBBS = "the self-consistent Gibbs law"

CASES = {
    "ruin": Case("long run", ruin, lambda: 0.3, "a martingale", {"observable": lambda x: x >= 100}, 3e-3),
    "regular_neuron": Case("long run", regular_neuron, lambda: 0.1, "Wald's identity"),
    "seconds": Case("long run", lambda: cooling(1e-6), lambda: 290.0, "the mean's equation", {}, 1e-2),
    "seconds_fast": Case("long run", lambda: cooling(1e5), lambda: 290.0, "the mean's equation", {}, 1e-2),
    "slow_mean": Case("long run", slow_mean, lambda: 1 + 0.5 / 1.003, "moment equations", SQUARE, 3e-3),
    "stimulus": Case("long run", stimulus, lambda: 2.0, "the mean's equation", {}, 3e-3),
    "wandering_mean": Case(
        "long run", wandering_mean, lambda: 0.01, "the mean's equation", {"statistic": lambda m: m**2}
    ),
    "hilltop": Case("long run", hilltop, _magnetisation, _GIBBS, {}, 5e-3),
    "hilltop_abs": Case("long run", hilltop, _magnetisation, _GIBBS, {"statistic": jnp.abs}, 5e-3),
}
