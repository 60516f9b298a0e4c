"""Rare parts of the initial law, increments below the rounding error, and structure finer than a mesh."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmc
from experiments import references
from experiments.fokker_planck import Reference
from experiments.random_models.family import (
    MEAN,
    POINT,
    Family,
    Log,
    Numbers,
    chance,
    model_of,
    relaxed_variance,
)


def _mixture(p: Numbers, size: int, place: Callable[..., Any]) -> jaxmc.Transformed:
    """The law of place(z, rare, p), where z is standard normal and `rare` has the chance p["share"]."""
    score = float(special.ndtri(p["share"]))
    return jaxmc.Transformed(
        jaxmc.Normal(np.zeros(size + 1), 1.0), lambda z, p: place(z[1:], z[0] < score, p)
    )


def _epidemic_horizon(p: Numbers) -> float:
    """A multiple of the time in which the seed would grow to 1."""
    return float(p["horizon"] * -np.log(p["share"]) / (p["infection"] - 1))


def _epidemic(p: Numbers) -> jaxmc.Model:
    """The states 0, 1 and 2 are susceptible, infected and recovered."""
    return model_of(
        p,
        interaction=jaxmc.Moments(lambda y, p: jnp.round(y) == 1),
        drift=lambda t, x, m, p: 0.0,
        diffusion=None,
        jumps=jaxmc.Jumps(lambda t, x, m, p: jnp.select([x < 0.5, x < 1.5], [p["infection"] * m, 1.0]), 1.0),
        initial=stats.bernoulli(p["share"]),
        horizon=_epidemic_horizon(p),
        observable=lambda x: x > 0.5,
    )


def _ever_infected(p: Numbers) -> Reference:
    return chance(references.ever_infected(p["infection"], p["share"], _epidemic_horizon(p)))


def _outliers(p: Numbers) -> jaxmc.Model:
    """A rare part lies so far out that it moves the mean by p["pull"]."""
    return model_of(
        p,
        interaction=MEAN,
        drift=lambda t, x, m, p: p["c"] * m - x,
        initial=_mixture(
            p,
            1,
            lambda z, rare, p: p["mean"] + p["std"] * z[0] + jnp.where(rare, p["pull"] / p["share"], 0.0),
        ),
        observable=lambda x: x > 0,
    )


def _pulled_above_zero(p: Numbers) -> Reference:
    starts, shares = p["mean"] + np.array([0, p["pull"] / p["share"]]), np.array([1 - p["share"], p["share"]])
    means = np.exp(-p["horizon"]) * (starts + shares @ starts * np.expm1(p["c"] * p["horizon"]))
    return chance(shares @ special.ndtr(means / np.sqrt(relaxed_variance(p))))


def _minority(p: Numbers) -> jaxmc.Model:
    """The observable is m within the minority, and the minority's share."""
    return model_of(
        p,
        interaction=jaxmc.Kernel(lambda x, y, p: jnp.exp(-jnp.sum((x - y) ** 2) / (2 * p["width"] ** 2))),
        drift=lambda t, x, m, p: jnp.zeros(3),
        initial=_mixture(p, 3, lambda z, rare, p: z.at[0].add(jnp.where(rare, p["distance"], 0.0))),
        observable=lambda t, x, m, p: jnp.where(x[0] > p["distance"] / 2, jnp.stack([m, 1.0]), 0.0),
    )


def _closeness(p: Numbers) -> Reference:
    """Few particles are in the minority, so the spread is that of a fair sample of it: about 2."""
    blurred = p["width"] ** 2 + 2 * (1 + p["noise"] ** 2 * p["horizon"])
    others = (1 / p["share"] - 1) * np.exp(-(p["distance"] ** 2) / (2 * blurred))
    return Reference((p["width"] ** 2 / blurred) ** 1.5 * (1 + others), 2.0)


def _ripples(p: Numbers) -> jaxmc.Model:
    """The first component is stationary, and the second integrates m² = sin² kX."""
    return model_of(
        p,
        interaction=jaxmc.Conditional(lambda y, p: jnp.sin(p["k"] * y[0]), given=0),
        drift=lambda t, x, m, p: [-x[0], m**2],
        diffusion=[2**0.5, 0.0],
        initial=jaxmc.Normal([0.0, 0.0], [1.0, 0.0]),
        observable=lambda x: x[1],
    )


def _spike(p: Numbers) -> jaxmc.Model:
    return model_of(
        p,
        interaction=jaxmc.Density(),
        drift=lambda t, x, m, p: 0.0,
        diffusion=p["noise"] * p["width"],
        initial=_mixture(p, 1, lambda z, rare, p: jnp.where(rare, p["place"] + p["width"] * z[0], z[0])),
        observable=lambda t, x, m, p: m,
    )


def _squared_density(p: Numbers) -> Reference:
    """The integral of the density's square is the density of X - Y at 0."""
    shares, means = np.array([1 - p["share"], p["share"]]), np.array([0, p["place"]])
    variances = np.array([1, p["width"] ** 2]) + (p["noise"] * p["width"]) ** 2 * p["horizon"]
    mean = shares @ stats.norm.pdf(means, means[:, None], np.sqrt(variances + variances[:, None])) @ shares
    return Reference(mean, 2 * mean)


def _contact(p: Numbers) -> Reference:
    mean = 1 / np.sqrt(p["width"] ** 2 + 2 * relaxed_variance(p))
    return Reference(mean, mean)


FAMILIES = {
    "seed": Family(
        {"share": Log(1e-7, 1e-2), "infection": (2, 4), "horizon": (0.9, 2)}, _epidemic, _ever_infected
    ),
    "outliers": Family(
        {"share": Log(1e-6, 1e-2), "pull": (0.3, 1), "c": (0.5, 1), "mean": (-0.5, 0.2), "noise": (0.6, 1)},
        _outliers,
        _pulled_above_zero,
    ),
    # Between two of its times the state gains about as much as float32's spacing, or less.
    "ramp": Family(
        POINT | {"mean": Log(1e3, 3e4), "a": (0.1, 1), "noise": Log(1e-3, 0.1), "horizon": (1, 1)},
        lambda p: model_of(p, drift=lambda t, x, m, p: p["a"], observable=lambda t, x, m, p: x - p["mean"]),
        lambda p: Reference(p["a"], 2.0),
        times=np.linspace(0, 1, 513)[1:],
        exact_state=True,
    ),
    "minority": Family(
        {"share": Log(0.002, 0.05), "distance": (16, 30), "width": (1.5, 4), "noise": (0.05, 0.3)},
        _minority,
        _closeness,
        (3,),
        statistic=lambda e: e[0] / e[1] ** 2,
    ),
    "ripples": Family(
        {"k": Log(3, 80), "horizon": (0.3, 1)},
        _ripples,
        lambda p: Reference(-p["horizon"] * np.expm1(-2 * p["k"] ** 2) / 2, p["horizon"] / 2),
        (2,),
    ),
    "spike": Family(
        {"share": (0.02, 0.2), "width": Log(1e-3, 0.1), "place": (-3, 3)}, _spike, _squared_density
    ),
    "contact": Family(
        {"width": Log(1e-3, 0.1)},
        lambda p: model_of(
            p,
            interaction=jaxmc.Kernel(
                lambda x, y, p: jnp.exp(-(((y - x) / p["width"]) ** 2) / 2) / p["width"]
            ),
            drift=lambda t, x, m, p: -x,
            observable=lambda t, x, m, p: m,
        ),
        _contact,
    ),
}
