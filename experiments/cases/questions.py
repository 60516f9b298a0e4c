"""Questions other than one expectation at one time."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxmc
from experiments import references
from experiments.cases.case import Case
from experiments.cases.slow import MEAN
from jaxmc import models


def _phasor(angle: jax.Array) -> jax.Array:
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def lorentzian() -> jaxmc.Model:
    """Kuramoto's oscillators with Cauchy frequencies. The state is (θ, ω)."""
    return jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: _phasor(y[0])),
        drift=lambda t, x, m, p: [x[1] + 3 * jnp.imag(m * _phasor(-x[0])), 0.0],
        initial=jaxmc.Transformed(
            jaxmc.Uniform(np.full(2, -np.pi / 2), np.pi / 2),
            lambda u, p: jnp.stack([2 * jnp.arctan(0.7 / 1.3 * jnp.tan(u[0])), 0.5 * jnp.tan(u[1])]),
        ),
        horizon=5.0,
    )


def magnet() -> jaxmc.Model:
    """Desai and Zwanzig's model, below its critical noise."""
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: m - x**3,
        diffusion=0.6**0.5,
        initial=jaxmc.Normal(1.0, 0.1),
        horizon=math.inf,
    )


def _magnetisation() -> float:
    x = np.linspace(-4, 4, 801)
    return optimize.brentq(lambda m: special.softmax((m * x - x**4 / 4) / 0.3) @ x - m, 0.1, 2)


def locked(coupling: float = 3.0) -> jaxmc.Model:
    """Identical noisy oscillators from the uniform law, which is unstable for a coupling above 1."""
    return jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: _phasor(y)),
        drift=lambda t, x, m, p: p["coupling"] * jnp.imag(m * _phasor(-x)),
        diffusion=1.0,
        initial=jaxmc.Uniform(-np.pi, np.pi),
        horizon=math.inf,
        params={"coupling": coupling},
    )


def _polynomial_spread() -> np.ndarray:
    mean, square = references.polynomial()
    return np.array([square - mean**2, square / mean**2])


_ORDER = {"observable": _phasor, "statistic": jnp.abs}
_TIMES = np.array([0.02, 0.1, 1 / 3, 1.0, 2.5])
_LINEAR = Case("questions", models.linear, lambda: references.linear(-1, 0.5, 0.5, 1, 0.25), "a Gaussian law")
_POLYNOMIAL = Case("questions", models.polynomial, _polynomial_spread, "moment equations")


def _characteristic() -> complex:
    return np.exp(2j * _LINEAR.answer.mean[0] - 2 * _LINEAR.answer.covariance[0, 0])


CASES = {
    "lorentzian": Case(
        "questions",
        lorentzian,
        lambda: references.evolve(lambda r: -r / 2 + 1.5 * r * (1 - r**2), np.array([0.3]), 5.0)[0],
        "Ott and Antonsen's equation",
        {"observable": lambda x: _phasor(x[0]), "statistic": jnp.abs},
    ),
    "magnet": Case("questions", magnet, _magnetisation, "the self-consistent Gibbs law"),
    "locked": Case(
        "questions",
        locked,
        lambda: optimize.brentq(lambda r: special.i1(6 * r) / special.i0(6 * r) - r, 0.1, 1),
        "the self-consistent von Mises law",
        _ORDER,
    ),
    "unlocked": Case("questions", lambda: locked(0.5), lambda: 0.0, "the uniform law", _ORDER, 2e-2),
    "variance_and_ratio": dataclasses.replace(
        _POLYNOMIAL,
        question={
            "observable": lambda x: jnp.stack([x, x**2]),
            "statistic": lambda e: jnp.stack([e[1] - e[0] ** 2, e[1] / e[0] ** 2]),
        },
        tol=5e-3,
    ),
    "curve": Case(
        "questions",
        models.double_well,
        lambda: references.double_well(_TIMES).second_moment,
        "the Fokker-Planck equation",
        {"observable": lambda x: x**2, "times": _TIMES},
        5e-3,
    ),
    "relative": dataclasses.replace(
        _POLYNOMIAL,
        reference=lambda: np.multiply(references.polynomial(), [1e-3, 1e3]),
        question={"observable": lambda x: jnp.stack([1e-3 * x, 1e3 * x**2]), "rtol": 1e-3},
        tol=None,
    ),
    "complex": dataclasses.replace(
        _LINEAR, reference=_characteristic, question={"observable": lambda x: _phasor(2 * x)}
    ),
    "named": dataclasses.replace(
        _LINEAR,
        reference=lambda: {"drift": -_LINEAR.answer.mean[0] / 2, "wave": _characteristic()},
        question={"observable": lambda t, x, m, p: {"drift": p["a"] * x + m / 2, "wave": _phasor(2 * x)}},
        tol={"drift": 3e-4, "wave": 1e-3},
    ),
}
