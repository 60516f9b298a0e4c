"""Jumps and kinks in the coefficients, square roots, strong feedback, long horizons, ranks and kernels.

Coefficients are written for `xp` either NumPy or `jax.numpy`. They jump, and observables jump or bend, at 0;
the start is random, so that is no special place.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmc
from experiments import fokker_planck, references
from experiments.fokker_planck import Reference
from experiments.random_models.family import (
    POINT,
    Family,
    Numbers,
    from_moments,
    model_of,
    normal_square,
    relaxed_variance,
)

_OBSERVABLES: dict[str, Callable[[Any], Any]] = {
    "x": lambda x: x,
    "x²": lambda x: x**2,
    "|x|": lambda x: abs(x),
    "x⁺": lambda x: (x + abs(x)) / 2,
    "x > 0": lambda x: x > 0,
    "v²": lambda x: x[1] ** 2,
}
_FINE_ENOUGH = 5e-5
"""A mesh is refined once more if its error is above this share of the spread: 2% of the least tolerance."""


@dataclasses.dataclass(frozen=True)
class _Diffusion:
    """dX = drift(xp, t, X, m, p) dt + noise(xp, X, m, p) dW from Normal(p["mean"], p["std"]).

    m is E moment(xp, Y), or E kernel(xp, Y - X), or P(Y > X) if `ranked`. The answer comes from `exact(p)`,
    or else from the Fokker-Planck equation on ±`reach`.
    """

    observable: str
    ranges: dict[str, tuple[float, float]]
    drift: Callable[..., Any]
    noise: Callable[..., Any] = lambda xp, x, m, p: p["noise"]
    moment: Callable[..., Any] = lambda xp, y: y
    kernel: Callable[..., Any] | None = None
    ranked: bool = False
    exact: Callable[[Numbers], Reference] | None = None
    reach: float = 8.0
    shape: tuple[int, ...] = ()

    def model(self, p: Numbers) -> jaxmc.Model:
        if self.kernel:
            interaction = jaxmc.Kernel(lambda x, y, p: self.kernel(jnp, y - x))
        else:
            interaction = jaxmc.Tail() if self.ranked else jaxmc.Moments(lambda y, p: self.moment(jnp, y))
        mean = np.full(self.shape, p["mean"])
        return model_of(
            p,
            drift=lambda t, x, m, p: self.drift(jnp, t, x, m, p),
            diffusion=lambda t, x, m, p: self.noise(jnp, x, m, p),
            interaction=interaction,
            initial=jaxmc.Normal(mean, p["std"]) if p["std"] else mean,
            observable=_OBSERVABLES[self.observable],
        )

    def reference(self, p: Numbers) -> Reference:
        if self.exact:
            return self.exact(p)

        def coefficients(t: float, x: np.ndarray, mass: np.ndarray) -> tuple[Any, Any]:
            if self.kernel:
                m = fokker_planck.pull(lambda gap: self.kernel(np, gap), x, mass)
            else:
                m = fokker_planck.tail(mass) if self.ranked else self.moment(np, x) @ mass
            return self.drift(np, t, x, m, p), self.noise(np, x, m, p)

        start = stats.norm(p["mean"], p["std"]).cdf
        equation = fokker_planck.Equation(coefficients, start, p["horizon"], self.reach)
        observable, steps = _OBSERVABLES[self.observable], int(np.clip(30 * p["horizon"], 80, 400))
        found = equation.expectation(observable, 300, steps)
        if found.error <= _FINE_ENOUGH * found.spread:
            return found
        return equation.expectation(observable, 600, 2 * steps)


def _by_moments(power: int, rates: Callable[..., np.ndarray]) -> Callable[[Numbers], Reference]:
    """E X^power from a point start, if `rates(k, M, p)` is the derivative of M[k] = E X^k for k = 1 to 4."""
    k = np.arange(1, 5)

    def exact(p: Numbers) -> Reference:
        moments = references.evolve(lambda M: rates(k, np.r_[1, M], p), p["mean"] ** k, p["horizon"])
        return from_moments(moments[power - 1], moments[2 * power - 1])

    return exact


def _square_root_rates(k: np.ndarray, M: np.ndarray, p: Numbers) -> np.ndarray:
    return k * ((p["a"] + p["c"] * M[1] + (k - 1) * p["noise"] ** 2 / 2) * M[k - 1] - M[k])


def _wright_fisher_rates(k: np.ndarray, M: np.ndarray, p: Numbers) -> np.ndarray:
    return k * (p["c"] * (M[1] * M[k - 1] - M[k]) + (k - 1) * p["noise"] ** 2 / 2 * (M[k - 1] - M[k]))


def _logistic_rates(k: np.ndarray, M: np.ndarray, p: Numbers) -> np.ndarray:
    return k * M[k] * (p["a"] - p["c"] * M[1] + (k - 1) * p["noise"] ** 2 / 2)


def _square_root_call(p: Numbers) -> Reference:
    """X + strike is Cox, Ingersoll and Ross's process, whose law is a scaled noncentral χ²."""
    unit = p["noise"] ** 2 * -np.expm1(-p["horizon"]) / 4
    centrality = (p["mean"] + p["strike"]) * np.exp(-p["horizon"]) / unit
    law = stats.ncx2(4 * p["a"] / p["noise"] ** 2, centrality, loc=-p["strike"], scale=unit)
    return from_moments(law.expect(lambda x: x, lb=0), law.expect(np.square, lb=0))


def _survival(p: Numbers) -> Reference:
    """The chance that a Brownian motion with drift stays above 0, by the reflection principle."""
    moved, spread = p["a"] * p["horizon"], p["noise"] * np.sqrt(p["horizon"])
    free, mirrored = special.ndtr((moved + np.array([1, -1]) * p["mean"]) / spread)
    alive = free - np.exp(-2 * p["a"] * p["mean"] / p["noise"] ** 2) * mirrored
    return Reference(alive, np.sqrt(alive * (1 - alive)))


def _springs(p: Numbers) -> Reference:
    own, shared = [[0, 1], [-1 - p["c"], -p["a"]]], [[0, 0], [p["c"], 0]]
    start = np.full(2, p["mean"]), p["std"] ** 2 * np.eye(2)
    law = references.linear(own, shared, np.diag([0, p["noise"]]), *start, p["horizon"])
    return normal_square(law.mean[1], law.covariance[1, 1])


def _switched(p: Numbers) -> Reference:
    return normal_square(p["mean"] + p["a"] * (p["horizon"] - p["when"]), relaxed_variance(p))


_DIFFUSIONS = {
    # Jumps in the drift and in the noise.
    "bang_bang": _Diffusion(
        "x²", {"a": (0.5, 2), "c": (-1, 0.5)}, lambda xp, t, x, m, p: p["c"] * m - p["a"] * xp.sign(x)
    ),
    "watershed": _Diffusion(
        "x > 0",
        {"a": (0.3, 1), "c": (0, 1), "mean": (-0.4, 0.4)},
        lambda xp, t, x, m, p: p["a"] * xp.sign(x) - x + p["c"] * (m - x),
        reach=6,
    ),
    "two_noises": _Diffusion(
        "x > 0",
        {"right": (0.3, 1.5), "c": (0.3, 2), "mean": (-0.5, 0.5)},
        lambda xp, t, x, m, p: p["c"] * (m - x),
        lambda xp, x, m, p: xp.where(x > 0, p["right"], p["noise"]),
        reach=10,
    ),
    "two_regimes": _Diffusion(
        "x",
        {"right": (0.3, 1.2), "a": (0.2, 1), "c": (-1, 1)},
        lambda xp, t, x, m, p: xp.where(x > 0, -p["a"], 0.5) + p["c"] * m - x,
        lambda xp, x, m, p: xp.where(x > 0, p["right"], p["noise"]),
    ),
    "stopped": _Diffusion(
        "x > 0",
        POINT | {"mean": (0.4, 1), "a": (-0.3, 0.3), "noise": (0.6, 1.2), "horizon": (0.5, 2)},
        lambda xp, t, x, m, p: xp.where(x > 0, p["a"], 0.0),
        lambda xp, x, m, p: xp.where(x > 0, p["noise"], 0.0),
        exact=_survival,
    ),
    "switched_on": _Diffusion(
        "x²",
        {"a": (-2, 2), "when": (0.1, 0.9), "horizon": (1, 2)},
        lambda xp, t, x, m, p: m - x + xp.where(t > p["when"], p["a"], 0.0),
        exact=_switched,
    ),
    # Square-root noise, mostly with Feller's condition broken.
    "square_root": _Diffusion(
        "x²",
        POINT | {"mean": (0.05, 1), "a": (0.05, 0.4), "c": (0, 0.8), "noise": (0.5, 1.3)},
        lambda xp, t, x, m, p: p["a"] + p["c"] * m - x,
        lambda xp, x, m, p: p["noise"] * xp.sqrt(xp.maximum(x, 0)),
        exact=_by_moments(2, _square_root_rates),
    ),
    "square_root_call": _Diffusion(
        "x⁺",
        POINT | {"mean": (0, 0.5), "a": (0.1, 0.5), "strike": (0.05, 0.4), "noise": (0.5, 1.3)},
        lambda xp, t, x, m, p: p["a"] - x - p["strike"],
        lambda xp, x, m, p: p["noise"] * xp.sqrt(xp.maximum(x + p["strike"], 0)),
        exact=_square_root_call,
    ),
    "wright_fisher": _Diffusion(
        "x²",
        POINT | {"mean": (0.1, 0.9), "c": (0.1, 2), "noise": (0.5, 1.3)},
        lambda xp, t, x, m, p: p["c"] * (m - x),
        lambda xp, x, m, p: p["noise"] * xp.sqrt(xp.maximum(x * (1 - x), 0)),
        exact=_by_moments(2, _wright_fisher_rates),
    ),
    # Kinks.
    "one_sided_spring": _Diffusion(
        "x⁺",
        {"a": (1, 6), "c": (0.3, 1.5), "mean": (0, 1)},
        lambda xp, t, x, m, p: 0.5 - p["a"] * xp.maximum(x, 0) + p["c"] * (m - x),
    ),
    "kinked_noise": _Diffusion(
        "|x|",
        {"a": (0.1, 0.4), "c": (-1, 0.8), "noise": (0.3, 0.6)},
        lambda xp, t, x, m, p: p["c"] * m - x,
        lambda xp, x, m, p: p["noise"] + p["a"] * abs(x),
        reach=14,
    ),
    "crowded_noise": _Diffusion(
        "|x|",
        {"a": (0.5, 2), "c": (0.3, 1.5)},
        lambda xp, t, x, m, p: -p["a"] * x,
        lambda xp, x, m, p: xp.sqrt(p["noise"] ** 2 + p["c"] * m),
        moment=lambda xp, y: abs(y),
        reach=10,
    ),
    # Strong feedback.
    "majority": _Diffusion(
        "x > 0",
        {"c": (0.5, 1.2), "mean": (0.05, 0.4), "noise": (0.7, 1.2)},
        lambda xp, t, x, m, p: p["c"] * (2 * m - 1) - x,
        moment=lambda xp, y: xp.where(y > 0, 1.0, 0.0),
    ),
    "herd": _Diffusion(
        "x²",
        {"c": (5, 30), "mean": (0.1, 1.2), "std": (0.2, 0.4)},
        lambda xp, t, x, m, p: x - x**3 + p["c"] * (m - x),
        reach=3.5,
    ),
    "logistic": _Diffusion(
        "x",
        POINT | {"mean": (0.05, 1), "a": (2, 8), "c": (2, 8), "noise": (0.2, 0.6)},
        lambda xp, t, x, m, p: x * (p["a"] - p["c"] * m),
        lambda xp, x, m, p: p["noise"] * x,
        exact=_by_moments(1, _logistic_rates),
    ),
    # Long horizons.
    "double_well": _Diffusion(
        "x",
        {"c": (0, 0.6), "mean": (0.3, 1), "std": (0.2, 0.4), "noise": (0.6, 1), "horizon": (10, 40)},
        lambda xp, t, x, m, p: x - x**3 + p["c"] * (m - x),
        reach=4,
    ),
    "forced": _Diffusion(
        "x⁺",
        {"a": (0.3, 1), "pace": (0.5, 3), "c": (0, 0.8), "horizon": (10, 30), "noise": (0.7, 1.2)},
        lambda xp, t, x, m, p: p["a"] * xp.sin(p["pace"] * t) + p["c"] * m - x,
    ),
    "springs": _Diffusion(
        "v²",
        {"a": (0.2, 1), "c": (0.5, 3), "horizon": (5, 20)},
        lambda xp, t, x, m, p: xp.stack([x[1], p["c"] * (m - x[0]) - x[0] - p["a"] * x[1]]),
        lambda xp, x, m, p: xp.asarray([[0.0], [p["noise"]]]),
        moment=lambda xp, y: y[0],
        exact=_springs,
        shape=(2,),
    ),
    # Ranks and kernels.
    "shock": _Diffusion(
        "x > 0",
        {"c": (0.5, 3), "mean": (-0.2, 0.2)},
        lambda xp, t, x, m, p: p["c"] * (m - 0.5),
        ranked=True,
    ),
    "ranked_noise": _Diffusion(
        "x²",
        {"a": (0.5, 2), "c": (0.2, 0.8)},
        lambda xp, t, x, m, p: -p["a"] * x,
        lambda xp, x, m, p: p["noise"] + p["c"] * m,
        ranked=True,
        reach=10,
    ),
    "swarm": _Diffusion(
        "x²",
        {"c": (-2, 6)},
        lambda xp, t, x, m, p: p["c"] * m - x / 2,
        kernel=lambda xp, gap: gap * xp.exp(-(gap**2)),
    ),
    "sticky": _Diffusion(
        "|x|",
        {"c": (-1, 2)},
        lambda xp, t, x, m, p: p["c"] * m - x / 2,
        kernel=lambda xp, gap: xp.sign(gap) * xp.exp(-abs(gap)),
    ),
}

FAMILIES = {
    name: Family(one.ranges, one.model, one.reference, one.shape) for name, one in _DIFFUSIONS.items()
}
