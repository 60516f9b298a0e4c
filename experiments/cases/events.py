"""Walls and jumps."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special

import jaxmc
from experiments import references
from experiments.cases.case import Case
from experiments.cases.slow import MEAN
from jaxmc import models


def strip() -> jaxmc.Model:
    return jaxmc.Model(
        drift=lambda t, x, m, p: 0.0, diffusion=1.0, boundary=jaxmc.Absorb(0.0, 1.0), initial=0.5, horizon=0.2
    )


def _survival() -> float:
    odd = np.pi * np.arange(1, 20, 2)
    return np.sum(4 / odd * np.sin(odd / 2) * np.exp(-0.1 * odd**2))


def firing_rate(coupling: float = 0.5) -> float:
    """The rate that is one over the mean time from reset to threshold, under the input that it makes."""

    def mean_time(drive: float) -> float:
        ends = (np.array([1, 2]) - drive) / np.sqrt(2)
        return np.sqrt(np.pi) * integrate.quad(lambda u: special.erfcx(-u), *ends)[0]

    return optimize.brentq(lambda rate: rate * mean_time(coupling * rate) - 1, 0, 0.5)


def half_line() -> jaxmc.Model:
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: -m,
        diffusion=1.0,
        boundary=jaxmc.Reflect(low=0.0),
        initial=1.0,
        horizon=math.inf,
    )


def _shares() -> np.ndarray:
    def rate(shares: np.ndarray) -> np.ndarray:
        return -np.diff([0, 3 * shares[0] * shares[1], shares[1], 0])

    return references.evolve(rate, np.array([0.95, 0.05, 0]), 3.0)


def crashes() -> jaxmc.Model:
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: m - x,
        diffusion=lambda t, x, m, p: 0.2 * x,
        jumps=jaxmc.Jumps(
            lambda t, x, m, p: 2.0, lambda key, t, x, m, p: x * (0.2 * jax.random.normal(key) - 0.1)
        ),
        initial=1.0,
        horizon=1.0,
    )


def _crash_moments() -> np.ndarray:
    """A jump multiplies X by 0.9 and X² by 0.85, on average."""

    def rate(moments: np.ndarray) -> np.ndarray:
        mean, square = moments
        return np.array([-0.2 * mean, 2 * (mean**2 - square) + (0.04 - 0.3) * square])

    return references.evolve(rate, np.ones(2), 1.0)


CASES = {
    "strip": Case("events", strip, _survival, "Fourier series", {"observable": lambda x: (x > 0) & (x < 1)}),
    "contagion": Case("events", lambda: models.contagion(), lambda: 0.401627, "the Fokker-Planck equation"),
    "integrate_and_fire": Case(
        "events", lambda: models.integrate_and_fire(), firing_rate, "Siegert's formula"
    ),
    "half_line": Case("events", half_line, lambda: 0.5**0.5, "the self-consistent exponential law"),
    "epidemic": Case("events", lambda: models.epidemic(), _shares, "Kermack and McKendrick's equations"),
    "crashes": Case(
        "events", crashes, _crash_moments, "moment equations", {"observable": lambda x: jnp.stack([x, x**2])}
    ),
}
