"""Pulses, tables and waves in the drift, the noise or a jump rate. The equations are linear in the state."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc
from experiments.fokker_planck import Reference
from experiments.random_models.family import (
    MEAN,
    POINT,
    Family,
    Log,
    Numbers,
    from_moments,
    gauss_legendre,
    model_of,
    normal_square,
    relaxed_variance,
    square,
)

_ROWS = 365


class Signal(NamedTuple):
    """A function `at(xp, u, p)` ≥ 0 of the share u of the horizon, whose integral is about 1.

    It is smooth between `breaks(p)`.
    """

    ranges: dict[str, Any]
    at: Callable[..., Any]
    breaks: Callable[[Numbers], np.ndarray]

    def rate(self, t: Any, p: Numbers) -> Any:
        """The signal as a model reads it, with the integral p["dose"] over time."""
        return p["dose"] / p["horizon"] * self.at(jnp, t / p["horizon"], p)

    def decayed(self, decay: float, p: Numbers) -> float:
        """The integral of rate(t) exp(-decay (T - t))."""
        u, weights = gauss_legendre(np.clip(np.r_[self.breaks(p), np.linspace(0, 1, 9)], 0, 1))
        return p["dose"] * weights @ (self.at(np, u, p) * np.exp(-decay * p["horizon"] * (1 - u)))


def _table(rng: np.random.Generator) -> np.ndarray:
    """A low background, and up to three rows that hold nearly everything."""
    table, rows = rng.uniform(0, 0.2, _ROWS + 1), rng.integers(1, _ROWS, rng.integers(1, 4))
    table[rows] = 0.9 * _ROWS / len(rows)
    return table


def _turns(rng: np.random.Generator) -> float:
    """Close to a multiple of a power of two, so that a coarse step is about a whole number of turns."""
    return float(rng.choice([16, 32, 48, 64, 128]) + rng.choice([0, 0.05]) * rng.normal())


_PULSE = {"when": (0.05, 0.9), "width": Log(1e-3, 0.03)}
_GRID = np.linspace(0, 1, _ROWS + 1)

SIGNALS = {
    "box": Signal(
        _PULSE,
        lambda xp, u, p: xp.where((u > p["when"]) & (u < p["when"] + p["width"]), 1 / p["width"], 0.0),
        lambda p: p["when"] + p["width"] * np.arange(2),
    ),
    "bump": Signal(
        _PULSE,
        lambda xp, u, p: xp.exp(-np.pi * ((u - p["when"]) / p["width"]) ** 2) / p["width"],
        lambda p: p["when"] + p["width"] * np.linspace(-4, 4, 17),
    ),
    "train": Signal(
        {"period": (0.1, 0.4), "duty": Log(0.01, 0.1)},
        lambda xp, u, p: xp.where(u / p["period"] % 1 > 1 - p["duty"], 1 / p["duty"], 0.0),
        lambda p: p["period"] * np.add.outer(np.arange(11), [0, -p["duty"]]).ravel(),
    ),
    "table": Signal({"table": _table}, lambda xp, u, p: p["table"][(_ROWS * u).astype(int)], lambda p: _GRID),
    "interpolated": Signal(
        {"table": _table},
        lambda xp, u, p: xp.interp(u, xp.linspace(0, 1, _ROWS + 1), p["table"]),
        lambda p: _GRID,
    ),
    "wave": Signal(
        {"turns": _turns, "phase": (0, 6.28)},
        lambda xp, u, p: 1 + xp.cos(2 * np.pi * p["turns"] * u + p["phase"]),
        lambda p: np.linspace(0, 1, 257),
    ),
}


def _dosed(signal: Signal) -> Family:
    """dX = (signal + c EX - X) dt + noise dW, whose law stays normal."""

    def reference(p: Numbers) -> Reference:
        mean = p["mean"] * np.exp((p["c"] - 1) * p["horizon"]) + signal.decayed(1 - p["c"], p)
        return normal_square(mean, relaxed_variance(p))

    return Family(
        signal.ranges | {"dose": (0.3, 2), "c": (0.3, 1), "mean": (0, 1)},
        lambda p: model_of(
            p,
            interaction=MEAN,
            drift=lambda t, x, m, p: signal.rate(t, p) + p["c"] * m - x,
            observable=square,
        ),
        reference,
    )


def _volatile(signal: Signal) -> Family:
    """A call on dS = √(noise² + signal) S dW from 1, by Black and Scholes's formula."""

    def reference(p: Numbers) -> Reference:
        std, strike = np.sqrt(p["noise"] ** 2 * p["horizon"] + signal.decayed(0, p)), p["strike"]
        k = np.arange(3)
        above = np.exp(k * (k - 1) * std**2 / 2) * special.ndtr((k - 0.5) * std - np.log(strike) / std)
        return from_moments(above @ [-strike, 1, 0], above @ [strike**2, -2 * strike, 1])

    return Family(
        signal.ranges | POINT | {"dose": Log(0.01, 0.2), "noise": (0.1, 0.3), "strike": (0.9, 1.2)},
        lambda p: model_of(
            p,
            drift=lambda t, x, m, p: 0.0,
            diffusion=lambda t, x, m, p: jnp.sqrt(p["noise"] ** 2 + signal.rate(t, p)) * x,
            initial=1.0,
            observable=lambda t, x, m, p: jnp.maximum(x - p["strike"], 0),
        ),
        reference,
    )


def _bursting(signal: Signal) -> Family:
    """dX = -X/2 dt + noise dW + dN, where N has the rate `base` + signal, by Campbell's theorem."""

    def reference(p: Numbers) -> Reference:
        def shots(decay: float) -> float:
            return signal.decayed(decay, p) - p["base"] * np.expm1(-decay * p["horizon"]) / decay

        mean = p["mean"] * np.exp(-p["horizon"] / 2) + shots(0.5)
        return Reference(mean**2 + (variance := relaxed_variance(p, 0.5) + shots(1)), 2 * variance + mean**2)

    return Family(
        signal.ranges | {"dose": (0.3, 2), "base": (0, 0.5)},
        lambda p: model_of(
            p,
            drift=lambda t, x, m, p: -x / 2,
            jumps=jaxmc.Jumps(lambda t, x, m, p: p["base"] + signal.rate(t, p), 1.0),
            observable=square,
        ),
        reference,
    )


def _rotor(p: Numbers) -> jaxmc.Model:
    """A noisy phase θ drives X through a first-order filter. The state is (θ, X)."""
    return model_of(
        p,
        drift=lambda t, x, m, p: [2 * np.pi * p["turns"] / p["horizon"], jnp.cos(x[0]) - x[1]],
        initial=[p["phase"], 0.0],
        observable=lambda x: x[1],
    )


def _filtered(p: Numbers) -> Reference:
    rate = 2j * np.pi * p["turns"] / p["horizon"] - p["noise"] ** 2 / 2
    mean = np.exp(1j * p["phase"]) * (np.exp(rate * p["horizon"]) - np.exp(-p["horizon"])) / (rate + 1)
    return Reference(mean.real, np.sqrt(relaxed_variance(p)))


def _on_a_clock(family: Family) -> Family:
    return dataclasses.replace(family, on_a_clock=True)


FAMILIES = {
    **{f"dose_{name}": _dosed(SIGNALS[name]) for name in ("box", "train", "interpolated", "wave")},
    **{f"volatility_{name}": _volatile(SIGNALS[name]) for name in ("box", "bump", "table")},
    **{f"burst_{name}": _bursting(SIGNALS[name]) for name in ("box", "wave")},
    "dose_on_a_clock": _on_a_clock(_dosed(SIGNALS["bump"])),
    "volatility_on_a_clock": _on_a_clock(_volatile(SIGNALS["box"])),
    "burst_on_a_clock": _on_a_clock(_bursting(SIGNALS["bump"])),
    "rotor": Family(SIGNALS["wave"].ranges | POINT | {"noise": (0.1, 0.6)}, _rotor, _filtered, (2,)),
}
