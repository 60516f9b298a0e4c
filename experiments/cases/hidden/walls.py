"""Two walls within one step, noise that vanishes at a wall, and drifts that race to a threshold."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from experiments import references
from experiments.cases.case import Case, LawCase
from experiments.cases.local import STRIKES, call_price


def two_walls() -> jaxmc.Model:
    return jaxmc.Model(
        drift=lambda t, x, m, p: 0.0, diffusion=1.0, boundary=jaxmc.Absorb(0.0, 1.0), initial=0.3, horizon=1e5
    )


def _square_root(level: float, wall: jaxmc.Reflect | None, **numbers: float) -> Case:
    """P(V ≤ level) for Cox, Ingersoll and Ross's process. Its law has no atom, though V touches 0."""
    rate, mean, noise, start, horizon = (numbers[n] for n in ("rate", "mean", "noise", "start", "horizon"))
    return Case(
        "walls",
        lambda: jaxmc.Model(
            drift=lambda t, x, m, p: rate * (mean - x),
            diffusion=lambda t, x, m, p: noise * jnp.sqrt(jnp.maximum(x, 0)),
            boundary=wall,
            initial=start,
            horizon=horizon,
        ),
        lambda: references.square_root_law(rate, mean, noise, start, horizon).cdf(level),
        "a noncentral χ² law",
        {"observable": lambda x: x <= level},
        numbers["tol"],
    )


def upswing() -> jaxmc.Model:
    """X = -log(1 - t) until it reaches 5, at t = 1 - exp(-5)."""
    return jaxmc.Model(
        drift=lambda t, x, m, p: jnp.exp(x), boundary=jaxmc.Reset(5.0, 0.0), initial=0.0, horizon=1.5
    )


def passage() -> jaxmc.Model:
    """The second component is a clock, which stops when the first is absorbed."""
    return jaxmc.Model(
        drift=lambda t, x, m, p: [-1.0, 1.0],
        diffusion=[1.0, 0.0],
        boundary=jaxmc.Absorb(low=0.0, component=0),
        initial=[1.0, 0.0],
        horizon=6.0,
    )


def _exponential_neuron(threshold: float) -> Case:
    """The exponential integrate-and-fire neuron's rate in Hz. Time is in ms, and the state in mV."""

    def drift(v: float, exp: np.ufunc = np.exp) -> float:
        return (-v - 53 + 2 * exp((v + 50) / 2)) / 10

    return Case(
        "walls",
        lambda: jaxmc.Model(
            interaction=jaxmc.Flux(),
            drift=lambda t, x, m, p: drift(x, jnp.exp),
            diffusion=1.5,
            boundary=jaxmc.Reset(threshold, -65.0),
            initial=-65.0,
            horizon=math.inf,
        ),
        lambda: 1000 / references.passage_time(drift, 1.5, -100, -65, threshold),
        "quadrature of the mean passage time",
        {"observable": lambda t, x, m, p: 1000 * m},
        0.1,
    )


def _levered(t: jax.Array, x: jax.Array, m: jax.Array, p: None) -> list:
    variance = jnp.maximum(x[1], 0)
    noise = jnp.sqrt(0.2 * variance)
    return [[0.3 * x[0] * jnp.sqrt(variance / m), 0.0], [-0.75 * noise, math.sqrt(1 - 0.75**2) * noise]]


def heston_smile() -> jaxmc.Model:
    """Heston's model, with the leverage that gives it a flat smile. The state is (S, V)."""
    return jaxmc.Model(
        interaction=jaxmc.Conditional(lambda y, p: jnp.maximum(y[1], 0), given=0),
        drift=lambda t, x, m, p: [0.025 * x[0], 0.06 - x[1]],
        diffusion=_levered,
        initial=[1.0, 0.06],
        horizon=1.0,
        observable=lambda x: math.exp(-0.025) * jnp.maximum(x[0] - jnp.asarray(STRIKES, x.dtype), 0),
    )


_NO_WALL = {"rate": 0.5, "mean": 0.04, "noise": 1.0, "start": 0.04, "horizon": 0.5, "tol": 2e-2}

CASES = {
    "two_walls": Case(
        "walls", two_walls, lambda: 0.3, "a martingale", {"observable": lambda x: x >= 1}, 3e-3
    ),
    "root": _square_root(
        1e-4, jaxmc.Reflect(low=0.0), rate=1.0, mean=0.06, noise=0.8, start=0.09, horizon=1.0, tol=3e-3
    ),
    "root_no_wall": _square_root(1e-8, None, **_NO_WALL),
    "root_no_wall_at_zero": _square_root(0.0, None, **_NO_WALL),
    "upswing": Case("walls", upswing, lambda: -np.log(0.5 - np.exp(-5)), "the exact path", {}, 5e-3),
    "passage": LawCase(
        "walls",
        passage,
        lambda: stats.invgauss(1.0),
        "the inverse Gaussian law",
        {"component": 1},
        3e-3,
        places=np.linspace(0.01, 5.99, 599),
        density_at=0.33,
    ),
    "exponential_neuron": _exponential_neuron(-30.0),
    "exponential_neuron_to_0": _exponential_neuron(0.0),
    "heston_smile": Case(
        "walls", heston_smile, lambda: call_price(STRIKES * np.exp(-0.025)), "Gyöngy's theorem"
    ),
}
