"""Two walls within one step, noise that vanishes at a wall, and drifts that race to a threshold."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc
from experiments import references
from experiments.fokker_planck import Reference
from experiments.random_models.family import (
    POINT,
    Family,
    Log,
    Numbers,
    chance,
    from_moments,
    gauss_legendre,
    model_of,
)


def _pushed(p: Numbers, **fields: Any) -> jaxmc.Model:
    """dX = a dt + dW."""
    return model_of(p, drift=lambda t, x, m, p: p["a"], diffusion=1.0, **fields)


def _upper_half(p: Numbers) -> Reference:
    """P(X > 1/2) between absorbing walls at 0 and 1: its limit, and a sine series for the rest."""
    a, start, waves = p["a"], p["mean"], np.pi * np.arange(1, 41)

    def limit(x: Any) -> Any:
        return x * special.exprel(-2 * a * x) / special.exprel(-2 * a)

    x, weights = gauss_legendre(np.linspace(0, 1, 33))
    terms = 2 * np.sin(np.outer(waves, x)) @ (weights * ((x > 0.5) - limit(x)) * np.exp(a * (x - start)))
    return chance(
        limit(start) + terms @ (np.sin(waves * start) * np.exp(-(waves**2 + a**2) * p["horizon"] / 2))
    )


def _boxed(p: Numbers) -> Reference:
    """Between reflecting walls the law is exp(2 a x), but for a part that has decayed by exp(-π² T / 2)."""
    x, weights = gauss_legendre(np.array([0, 0.5, 1]))
    mass = weights * np.exp(2 * p["a"] * x) / special.exprel(2 * p["a"])
    return from_moments(mass @ x, mass @ x**2)


def _root(p: Numbers, drift: Any, **fields: Any) -> jaxmc.Model:
    return model_of(
        p, drift=drift, diffusion=lambda t, x, m, p: p["noise"] * jnp.sqrt(jnp.maximum(x, 0)), **fields
    )


def _near_zero(wall: jaxmc.Reflect | None) -> Family:
    """P(V < level) for Cox, Ingersoll and Ross's process, which touches 0 if its dimension is below 2."""
    return Family(
        POINT | {"mean": (0.02, 0.3), "dimension": (0.1, 1.5), "level": Log(1e-4, 0.03)},
        lambda p: _root(
            p,
            lambda t, x, m, p: p["dimension"] * p["noise"] ** 2 / 4 - x,
            boundary=wall,
            observable=lambda t, x, m, p: x < p["level"],
        ),
        lambda p: chance(
            references.square_root_law(
                1.0, p["dimension"] * p["noise"] ** 2 / 4, p["noise"], p["mean"], p["horizon"]
            ).cdf(p["level"])
        ),
    )


def _extinct(p: Numbers) -> Reference:
    """The chance that Feller's branching diffusion has died out."""
    scale = p["noise"] ** 2 * p["horizon"] * special.exprel(-p["a"] * p["horizon"]) / 2
    return chance(np.exp(-p["mean"] / scale))


def _upswing(p: Numbers) -> Reference:
    """The phase 1 - exp(-X) moves at unit speed, and wraps round where X meets the threshold."""
    period = -np.expm1(-p["threshold"])
    # The start whose phase wraps exactly at the horizon. X is steep just below it.
    edge = -np.log1p(-(-p["horizon"] % period))
    breaks = np.r_[0, p["width"], edge, edge - np.geomspace(1e-5, 10, 40)]
    start, weights = gauss_legendre(np.clip(breaks, 0, p["width"]))
    x = -np.log1p(-((p["horizon"] - np.expm1(-start)) % period))
    return from_moments(weights @ x / p["width"], weights @ x**2 / p["width"])


def _spiking(xp: Any, x: Any, p: Numbers) -> Any:
    return p["a"] - x + p["sharpness"] * xp.exp((x - 1) / p["sharpness"])


def _spike_rate(p: Numbers) -> Reference:
    threshold = 1 + p["sharpness"] * p["reach"]
    rate = 1 / references.passage_time(lambda x: _spiking(math, x, p), p["noise"], -4, 0, threshold)
    return Reference(rate, rate)


_BETWEEN = POINT | {"mean": (0.1, 0.9), "a": (-2, 2)}

FAMILIES = {
    "absorbing_pair": Family(
        _BETWEEN | {"horizon": Log(0.05, 1e5)},
        lambda p: _pushed(p, boundary=jaxmc.Absorb(0.0, 1.0), observable=lambda x: x > 0.5),
        _upper_half,
    ),
    "reflecting_pair": Family(
        _BETWEEN | {"horizon": Log(3, 300)}, lambda p: _pushed(p, boundary=jaxmc.Reflect(0.0, 1.0)), _boxed
    ),
    # X settles to a uniform number less an exponential one, at a rate of at least a²/2.
    "rapid_resets": Family(
        _BETWEEN | {"a": (1.5, 4), "horizon": Log(12, 200)},
        lambda p: _pushed(p, boundary=jaxmc.Reset(1.0, 0.0)),
        lambda p: Reference(0.5 - 0.5 / p["a"], np.sqrt(1 / 12 + 0.25 / p["a"] ** 2)),
    ),
    "root": _near_zero(jaxmc.Reflect(low=0.0)),
    "root_no_wall": _near_zero(None),
    "extinction": Family(
        POINT | {"mean": (0.05, 0.5), "a": (-0.5, 0.5), "noise": (0.6, 1.2)},
        lambda p: _root(
            p, lambda t, x, m, p: p["a"] * x, boundary=jaxmc.Absorb(low=0.0), observable=lambda x: x <= 0
        ),
        _extinct,
    ),
    "upswing": Family(
        {"threshold": (3, 8), "width": (0.2, 1), "horizon": (1, 3)},
        lambda p: model_of(
            p,
            drift=lambda t, x, m, p: jnp.exp(x),
            diffusion=None,
            initial=jaxmc.Uniform(0.0, p["width"]),
            boundary=jaxmc.Reset(p["threshold"], 0.0),
        ),
        _upswing,
    ),
    "exponential_neuron": Family(
        POINT
        | {"mean": (0, 0), "a": (0.8, 1.5), "noise": (0.3, 0.7), "sharpness": (0.1, 0.3), "reach": (4, 20)},
        lambda p: model_of(
            p,
            interaction=jaxmc.Flux(),
            drift=lambda t, x, m, p: _spiking(jnp, x, p),
            boundary=jaxmc.Reset(1 + p["sharpness"] * p["reach"], 0.0),
            horizon=math.inf,
            observable=lambda t, x, m, p: m,
        ),
        _spike_rate,
    ),
}
