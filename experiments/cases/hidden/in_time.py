"""Pulses that fall between the steps, and a period that the steps alias."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc
from experiments.cases.case import Case

_DAY = 1 / 252
_DAILY = np.where(np.arange(253) == 76, 1.5, 0.2)
_CALL = {"observable": lambda x: jnp.maximum(x - 100, 0)}


def _earnings(volatility: Callable[[jax.Array], jax.Array], variance: float) -> Case:
    """A call at the money, on a stock whose squared volatility has the integral `variance`."""
    return Case(
        "time",
        lambda: jaxmc.Model(
            drift=lambda t, x, m, p: 0.0,
            diffusion=lambda t, x, m, p: volatility(t) * x,
            initial=100.0,
            horizon=1.0,
        ),
        lambda: 100 * special.erf(np.sqrt(variance / 8)),
        "Black and Scholes's formula",
        _CALL,
        0.02,
    )


def _pulse(t: jax.Array) -> jax.Array:
    """Its integral is 1."""
    return jnp.where((t > 3) & (t < 3.003), 1 / 0.003, 0.0)


def dose() -> jaxmc.Model:
    return jaxmc.Model(drift=lambda t, x, m, p: _pulse(t) - 0.1 * x, diffusion=0.1, initial=0.0, horizon=10.0)


def dose_on_a_clock() -> jaxmc.Model:
    """The second component is the time."""
    return jaxmc.Model(
        drift=lambda t, x, m, p: [_pulse(x[1]) - 0.1 * x[0], 1.0],
        diffusion=[0.1, 0.0],
        initial=[0.0, 0.0],
        horizon=10.0,
    )


def _dosed() -> float:
    mean = np.exp(-0.7) * np.expm1(0.0003) / 0.0003
    return special.ndtr((mean - 0.25) / np.sqrt(0.05 * -np.expm1(-2)))


def burst() -> jaxmc.Model:
    """X counts the events of a Poisson process."""
    return jaxmc.Model(
        drift=lambda t, x, m, p: 0.0,
        jumps=jaxmc.Jumps(lambda t, x, m, p: 0.05 + _pulse(t), 1.0),
        initial=0.0,
        horizon=10.0,
    )


def phase() -> jaxmc.Model:
    """The state is (θ, X). With 32 steps or fewer, each step is a whole number of turns."""
    return jaxmc.Model(
        drift=lambda t, x, m, p: [2 * jnp.pi, 0.05 * (jnp.cos(x[0]) - x[1])],
        diffusion=0.1,
        initial=[0.0, 0.0],
        horizon=32.0,
    )


def _filtered() -> float:
    """E exp(iθ) = exp(rate t), and EX is its real part after a first-order filter."""
    rate = 2j * np.pi - 0.005
    return np.real(0.05 * (np.exp(32 * rate) - np.exp(-1.6)) / (rate + 0.05))


CASES = {
    "earnings": _earnings(
        lambda t: jnp.where((t >= 0.3) & (t < 0.3 + _DAY), 1.5, 0.2), 0.04 + (1.5**2 - 0.04) * _DAY
    ),
    "earnings_table": _earnings(
        lambda t: jnp.asarray(_DAILY, t.dtype)[(252 * t).astype(int)], np.mean(_DAILY[:-1] ** 2)
    ),
    "earnings_interpolated": _earnings(
        lambda t: jnp.interp(t, jnp.linspace(0, 1, 253), jnp.asarray(_DAILY, t.dtype)),
        0.04 + (2 * 0.2 * 1.3 + 2 / 3 * 1.3**2) * _DAY,
    ),
    "earnings_bump": _earnings(
        lambda t: 0.2 + 1.3 * jnp.exp(-(((t - 0.3) / (_DAY / 2)) ** 2)),
        0.04 + (2 * 0.2 * 1.3 + 1.3**2 / np.sqrt(2)) * np.sqrt(np.pi) * _DAY / 2,
    ),
    "dose": Case("time", dose, _dosed, "a Gaussian law", {"observable": lambda x: x > 0.25}, 5e-3),
    "dose_on_a_clock": Case(
        "time", dose_on_a_clock, _dosed, "a Gaussian law", {"observable": lambda x: x[0] > 0.25}, 5e-3
    ),
    "burst": Case(
        "time", burst, lambda: np.exp(-1.5), "a Poisson law", {"observable": lambda x: x == 0}, 5e-3
    ),
    "phase": Case("time", phase, _filtered, "the mean's equation", {"observable": lambda x: x[1]}, 2e-3),
}
