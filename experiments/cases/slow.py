"""Models that take many steps or many pairs."""

import jax.numpy as jnp
import numpy as np

import jaxmc
from experiments import references
from experiments.cases.case import Case

MEAN = jaxmc.Moments(lambda y, p: y)


def springs() -> jaxmc.Model:
    return jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y[0]),
        drift=lambda t, x, m, p: [x[1], -x[0] - 3 * (x[0] - m) - 0.1 * x[1]],
        diffusion=lambda t, x, m, p: [[0.0], [0.5]],
        initial=jaxmc.Normal([1.0, 0.0], 1.0),
        horizon=30.0,
    )


def _springs_energy() -> float:
    law = references.linear([[0, 1], [-4, -0.1]], [[0, 0], [3, 0]], [[0], [0.5]], [1.0, 0.0], np.eye(2), 30.0)
    return law.covariance[1, 1] + law.mean[1] ** 2


def seasonal() -> jaxmc.Model:
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: m - x + 5 * jnp.cos(2 * jnp.pi * t) * x,
        diffusion=lambda t, x, m, p: 0.2,
        initial=1.0,
        horizon=16.25,
    )


def critical() -> jaxmc.Model:
    """Desai and Zwanzig's model, close to its phase transition."""
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: m - x**3,
        diffusion=lambda t, x, m, p: 0.88**0.5,
        initial=jaxmc.Normal(1.0, 0.1),
        horizon=30.0,
    )


def confidence() -> jaxmc.Model:
    """Hegselmann and Krause's opinions."""
    return jaxmc.Model(
        interaction=jaxmc.Kernel(lambda x, y, p: jnp.where(jnp.abs(y - x) <= 0.3, y - x, 0.0)),
        drift=lambda t, x, m, p: 5 * m,
        diffusion=lambda t, x, m, p: 0.1,
        initial=jaxmc.Uniform(-1.0, 1.0),
        horizon=5.0,
    )


def decile() -> jaxmc.Model:
    """The leading tenth is pushed back. The mean stays at 0."""
    return jaxmc.Model(
        interaction=jaxmc.Tail(),
        drift=lambda t, x, m, p: jnp.where(m < 0.1, -1.8, 0.2),
        diffusion=lambda t, x, m, p: 0.5,
        initial=jaxmc.Normal(0.0, 0.5),
        horizon=150.0,
    )


def five() -> jaxmc.Model:
    return jaxmc.Model(
        interaction=jaxmc.Kernel(lambda x, y, p: y - x),
        drift=lambda t, x, m, p: m,
        diffusion=lambda t, x, m, p: 0.5,
        initial=jaxmc.Normal(np.zeros(5), 1.0),
        horizon=1.0,
    )


SQUARE = {"observable": lambda x: jnp.sum(x**2)}

CASES = {
    "springs": Case(
        "slow", springs, _springs_energy, "moment equations", {"observable": lambda x: x[1] ** 2}, 5e-3
    ),
    "seasonal": Case("slow", seasonal, lambda: np.exp(5 / (2 * np.pi)), "the mean's equation", {}, 3e-3),
    "critical": Case("slow", critical, lambda: 0.300858, "the Fokker-Planck equation", {}, 2e-3),
    "confidence": Case("slow", confidence, lambda: 0.254101, "the Fokker-Planck equation", SQUARE, 5e-4),
    "decile": Case(
        "slow", decile, lambda: 1.6**-2 + 14.4**-2, "the stationary law's two exponential tails", SQUARE, 5e-3
    ),
    "five": Case("slow", five, lambda: 5 * (1 + 7 * np.exp(-2)) / 8, "the variance's equation", SQUARE),
}
