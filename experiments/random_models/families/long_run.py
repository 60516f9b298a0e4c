"""Stationary states behind a slow mode, a late change, an unstable state, a barrier or a distant wall."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special

import jaxmc
from experiments.fokker_planck import Reference
from experiments.random_models.family import (
    MEAN,
    POINT,
    Family,
    Log,
    Numbers,
    chance,
    from_moments,
    model_of,
    normal_square,
    square,
)

_X = np.linspace(-4, 4, 801)


def _forever(p: Numbers, **fields: Any) -> jaxmc.Model:
    return model_of(p, horizon=math.inf, **fields)


def _gibbs(potential: np.ndarray, p: Numbers) -> Reference:
    """The mean of the law exp(-2 potential / noise²) on `_X`. The trapezoidal rule is exact to rounding."""
    mass = special.softmax(-2 * potential / p["noise"] ** 2)
    return from_moments(mass @ _X, mass @ _X**2)


def _magnetised(p: Numbers) -> Reference:
    """A start to the right of the symmetric one stays to its right, so it ends in the positive state."""
    mean = optimize.brentq(lambda m: _gibbs(_X**4 / 4 - m * _X, p).mean - m, 0.05, 2)
    return _gibbs(_X**4 / 4 - mean * _X, p)


def _ruin(p: Numbers) -> Reference:
    """With unit noise between 0 and 1, the scale function is exp(-2 a x)."""
    return chance(p["mean"] * special.exprel(-2 * p["a"] * p["mean"]) / special.exprel(-2 * p["a"]))


def siegert_rate(p: Numbers) -> Reference:
    """The firing rate of dV = (a - V) dt + noise dW, reset from 1 to 0."""
    ends = (np.array([0, 1]) - p["a"]) / p["noise"]
    rate = 1 / (np.sqrt(np.pi) * integrate.quad(lambda u: special.erfcx(-u), *ends)[0])
    return Reference(rate, rate)


def _wandering(p: Numbers) -> Reference:
    """Each path of the common noise needs a population, so the spread is five times that of m²."""
    mean, spread, _ = normal_square(0.0, p["common"] ** 2 / (2 * p["slow"]))
    return Reference(mean, 5 * spread)


def _switching(p: Numbers) -> jaxmc.Model:
    """The second component flips between 0 and 1, rarely, and the first follows it."""
    return _forever(
        p,
        drift=lambda t, x, m, p: [x[1] - x[0], 0.0],
        diffusion=[p["noise"], 0.0],
        jumps=jaxmc.Jumps(
            lambda t, x, m, p: p["slow"] * jnp.where(x[1] < 0.5, p["up"], 1 - p["up"]),
            lambda key, t, x, m, p: [0.0, 1 - 2 * x[1]],
        ),
        initial=[0.0, 0.0],
        observable=lambda x: x[0],
    )


_SLOW = {"slow": Log(0.003, 0.1), "level": (0.5, 2)}
_LATE = {"when": Log(5, 300), "a": (0.3, 1.5)}

FAMILIES = {
    "slow_mean": Family(
        _SLOW | {"mean": (-0.1, 0.1)},
        lambda p: _forever(
            p,
            interaction=MEAN,
            drift=lambda t, x, m, p: m - x + p["slow"] * (p["level"] - x),
            observable=square,
        ),
        lambda p: normal_square(p["level"], p["noise"] ** 2 / (2 + 2 * p["slow"])),
    ),
    "slow_component": Family(
        _SLOW,
        lambda p: _forever(
            p,
            drift=lambda t, x, m, p: [x[1] ** 3 - x[0], p["slow"] * (p["level"] ** (1 / 3) - x[1])],
            diffusion=[p["noise"], 0.0],
            initial=[0.0, 0.0],
            observable=lambda x: x[0],
        ),
        lambda p: Reference(p["level"], p["noise"] / np.sqrt(2)),
        (2,),
    ),
    "rare_switch": Family(
        _SLOW | {"up": (0.2, 0.8)},
        _switching,
        lambda p: Reference(
            p["up"], np.sqrt(p["up"] * (1 - p["up"]) / (1 + p["slow"]) + p["noise"] ** 2 / 2)
        ),
        (2,),
    ),
    "late_stimulus": Family(
        _LATE | {"c": (-0.5, 0.6)},
        lambda p: _forever(
            p,
            interaction=MEAN,
            drift=lambda t, x, m, p: p["c"] * m - x + jnp.where(t > p["when"], p["a"], 0.0),
        ),
        lambda p: Reference(p["a"] / (1 - p["c"]), p["noise"] / np.sqrt(2)),
    ),
    "late_noise": Family(
        _LATE,
        lambda p: _forever(
            p,
            drift=lambda t, x, m, p: -x,
            diffusion=lambda t, x, m, p: p["noise"] + p["a"] * (1 + jnp.tanh(t - p["when"])) / 2,
            observable=square,
        ),
        lambda p: normal_square(0.0, (p["noise"] + p["a"]) ** 2 / 2),
    ),
    "hilltop": Family(
        {"mean": Log(0.003, 0.1), "noise": (0.6, 0.9)},
        lambda p: _forever(p, interaction=MEAN, drift=lambda t, x, m, p: m - x**3),
        _magnetised,
    ),
    "barrier": Family(
        {"mean": (-1.1, -0.9), "std": (0.05, 0.15), "noise": (0.33, 0.6), "a": (0, 0.1)},
        lambda p: _forever(p, drift=lambda t, x, m, p: x - x**3 + p["a"]),
        lambda p: _gibbs(_X**4 / 4 - _X**2 / 2 - p["a"] * _X, p),
    ),
    "ruin": Family(
        POINT | {"mean": (0.05, 0.95), "a": (-2, 2), "noise": (1, 1)},
        lambda p: _forever(
            p,
            drift=lambda t, x, m, p: p["a"],
            boundary=jaxmc.Absorb(0.0, 1.0),
            observable=lambda x: x > 0.999,
        ),
        _ruin,
    ),
    "regular_neuron": Family(
        POINT | {"mean": (0, 0), "a": (1.1, 3), "noise": Log(0.05, 0.5)},
        lambda p: _forever(
            p,
            interaction=jaxmc.Flux(),
            drift=lambda t, x, m, p: p["a"] - x,
            boundary=jaxmc.Reset(1.0, 0.0),
            observable=lambda t, x, m, p: m,
        ),
        siegert_rate,
    ),
    "wandering_mean": Family(
        {"slow": Log(0.02, 0.5), "common": Log(0.02, 0.3), "mean": (0, 0)},
        lambda p: _forever(
            p,
            interaction=MEAN,
            drift=lambda t, x, m, p: (1 - p["slow"]) * m - x,
            common_diffusion=p["common"],
        ),
        _wandering,
        statistic=square,
    ),
}
