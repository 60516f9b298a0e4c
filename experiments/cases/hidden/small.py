"""Rare parts of the initial law, increments below the rounding error, and structure finer than a mesh."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmc
from experiments import references
from experiments.cases.case import Case

_RAMP_TIMES = np.linspace(0.001, 1, 1000)


def _seeded_epidemic(share: float) -> Case:
    """The states 0, 1 and 2 are susceptible, infected and recovered."""
    return Case(
        "small",
        lambda: jaxmc.Model(
            interaction=jaxmc.Moments(lambda y, p: y == 1),
            drift=lambda t, x, m, p: 0.0,
            jumps=jaxmc.Jumps(rate=lambda t, x, m, p: 3 * m * (x == 0) + (x == 1), size=1.0),
            initial=stats.bernoulli(share),
            horizon=20.0,
        ),
        lambda: references.ever_infected(3.0, share, 20.0),
        "Kermack and McKendrick's equations",
        {"observable": lambda x: x > 0},
        5e-3,
    )


def ramp() -> jaxmc.Model:
    """Between two of its times the state gains 4e-4, under half of float32's spacing at 1e4."""
    return jaxmc.Model(drift=lambda t, x, m, p: 0.4, initial=1e4, horizon=1.0)


def minority() -> jaxmc.Model:
    """The observable is m within the minority, and the minority's share."""

    def place(z: jax.Array, p: None) -> jax.Array:
        return z[:3].at[0].add(jnp.where(z[3] < float(special.ndtri(0.003)), 20.0, 0.0))

    return jaxmc.Model(
        interaction=jaxmc.Kernel(lambda x, y, p: jnp.exp(-jnp.sum((x - y) ** 2) / 18)),
        drift=lambda t, x, m, p: jnp.zeros(3),
        diffusion=0.1,
        initial=jaxmc.Transformed(jaxmc.Normal(np.zeros(4), 1.0), place),
        horizon=1.0,
        observable=lambda t, x, m, p: jnp.where(x[0] > 10, jnp.stack([m, 1.0]), 0.0),
    )


def _closeness() -> float:
    """Each component of X - Y has the variance 2.02. The majority, 20 away, adds a few parts in a million."""
    return (1 + 2.02 / 9) ** -1.5 * (1 + 0.997 / 0.003 * np.exp(-200 / (9 + 2.02)))


def ripples() -> jaxmc.Model:
    """The first component is stationary, and the second integrates m² = sin² 60X."""
    return jaxmc.Model(
        interaction=jaxmc.Conditional(lambda y, p: jnp.sin(60 * y[0]), given=0),
        drift=lambda t, x, m, p: [-x[0], m**2],
        diffusion=[2**0.5, 0.0],
        initial=jaxmc.Normal([0.0, 0.0], [1.0, 0.0]),
        horizon=1.0,
    )


def spike() -> jaxmc.Model:
    def place(z: jax.Array, p: None) -> jax.Array:
        return jnp.where(z[1] < float(special.ndtri(0.05)), 3 + 1e-3 * z[0], z[0])

    return jaxmc.Model(
        interaction=jaxmc.Density(),
        drift=lambda t, x, m, p: 0.0,
        diffusion=1e-3,
        initial=jaxmc.Transformed(jaxmc.Normal(np.zeros(2), 1.0), place),
        horizon=1.0,
        observable=lambda t, x, m, p: m,
    )


def _squared_density() -> float:
    """The integral of the density's square is the density of X - Y at 0."""
    shares, means, variances = np.array([[0.95, 0.05], [0, 3], [1 + 1e-6, 2e-6]])
    return shares @ stats.norm.pdf(means, means[:, None], np.sqrt(variances + variances[:, None])) @ shares


CASES = {
    "seed": _seeded_epidemic(1e-6),
    "seed_1e-4": _seeded_epidemic(1e-4),
    "ramp": Case(
        "small",
        ramp,
        lambda: 0.4 * _RAMP_TIMES,
        "the exact path",
        {"observable": lambda x: x - 1e4, "times": _RAMP_TIMES},
        2e-2,
    ),
    "minority": Case(
        "small", minority, _closeness, "a Gaussian law", {"statistic": lambda e: e[0] / e[1] ** 2}, 2e-2
    ),
    "ripples": Case("small", ripples, lambda: 0.5, "a Gaussian law", {"observable": lambda x: x[1]}, 5e-3),
    "spike": Case("small", spike, _squared_density, "a mixture of Gaussian laws", {}, 1e-2),
}
