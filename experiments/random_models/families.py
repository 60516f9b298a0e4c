"""The families. Members differ only in their numbers, so a family is compiled once.

Each is written in units where the state and time are of order one, for `xp` either NumPy or `jax.numpy`.
Coefficients jump, and observables jump or bend, at 0; the start is random, so that is no special place.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from experiments import fokker_planck, references
from experiments.fokker_planck import Reference

Numbers = dict[str, Any]

OBSERVABLES: dict[str, tuple[Callable[[Any], Any], int]] = {
    "x": (lambda x: x, 1),
    "x²": (lambda x: x**2, 2),
    "|x|": (lambda x: abs(x), 1),
    "x⁺": (lambda x: (x + abs(x)) / 2, 1),
    "x > 0": (lambda x: x > 0, 0),
    "v²": (lambda x: x[1] ** 2, 2),
}
"""Each with its degree: in other units of the state, the answer is multiplied by that power of the unit."""

_USUAL = {"mean": (-1, 1), "std": (0.2, 0.6), "horizon": (0.5, 3), "noise": (0.4, 1)}


@dataclasses.dataclass(frozen=True)
class Family:
    """dX = drift(xp, t, X, m, p) dt + noise(xp, X, m, p) dW from Normal(p["mean"], p["std"]).

    m is E moment(xp, Y), or E kernel(xp, Y - X), or P(Y > X) if `ranked`. Each number of p is uniform on
    its range. The answer comes from `exact(p)`, or else from the Fokker-Planck equation on ±`reach`.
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

    def draw(self, rng: np.random.Generator) -> Numbers:
        return {name: round(rng.uniform(*ends), 3) for name, ends in (_USUAL | self.ranges).items()}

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
        steps = int(np.clip(80 * p["horizon"], 200, 800))
        return equation.expectation(OBSERVABLES[self.observable][0], 600, steps)


def _by_moments(power: int, rates: Callable[..., np.ndarray]) -> Callable[[Numbers], Reference]:
    """E X^power from a point start, if `rates(k, M, p)` is the derivative of M[k] = E X^k for k = 1 to 4."""
    k = np.arange(1, 5)

    def exact(p: Numbers) -> Reference:
        moments = references.evolve(lambda M: rates(k, np.r_[1, M], p), p["mean"] ** k, p["horizon"])
        return Reference(moments[power - 1], np.sqrt(moments[2 * power - 1] - moments[power - 1] ** 2))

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
    mean, square = law.expect(lambda x: x, lb=0), law.expect(np.square, lb=0)
    return Reference(mean, np.sqrt(square - mean**2))


def _survival(p: Numbers) -> Reference:
    """The chance that a Brownian motion with drift stays above 0, by the reflection principle."""
    moved, spread = p["a"] * p["horizon"], p["noise"] * np.sqrt(p["horizon"])
    free, mirrored = special.ndtr((moved + np.array([1, -1]) * p["mean"]) / spread)
    alive = free - np.exp(-2 * p["a"] * p["mean"] / p["noise"] ** 2) * mirrored
    return Reference(alive, np.sqrt(alive * (1 - alive)))


def _normal_square(mean: float, variance: float) -> Reference:
    return Reference(mean**2 + variance, np.sqrt(2 * variance**2 + 4 * mean**2 * variance))


def _springs(p: Numbers) -> Reference:
    own, shared = [[0, 1], [-1 - p["c"], -p["a"]]], [[0, 0], [p["c"], 0]]
    start = np.full(2, p["mean"]), p["std"] ** 2 * np.eye(2)
    law = references.linear(own, shared, np.diag([0, p["noise"]]), *start, p["horizon"])
    return _normal_square(law.mean[1], law.covariance[1, 1])


def _switched(p: Numbers) -> Reference:
    settled = p["noise"] ** 2 / 2
    variance = settled + (p["std"] ** 2 - settled) * np.exp(-2 * p["horizon"])
    return _normal_square(p["mean"] + p["a"] * (p["horizon"] - p["when"]), variance)


_POINT = {"std": (0, 0)}

FAMILIES = {
    # Jumps in the drift and in the noise.
    "bang_bang": Family(
        "x²", {"a": (0.5, 2), "c": (-1, 0.5)}, lambda xp, t, x, m, p: p["c"] * m - p["a"] * xp.sign(x)
    ),
    "watershed": Family(
        "x > 0",
        {"a": (0.3, 1), "c": (0, 1), "mean": (-0.4, 0.4)},
        lambda xp, t, x, m, p: p["a"] * xp.sign(x) - x + p["c"] * (m - x),
        reach=6,
    ),
    "two_noises": Family(
        "x > 0",
        {"right": (0.3, 1.5), "c": (0.3, 2), "mean": (-0.5, 0.5)},
        lambda xp, t, x, m, p: p["c"] * (m - x),
        lambda xp, x, m, p: xp.where(x > 0, p["right"], p["noise"]),
        reach=10,
    ),
    "two_regimes": Family(
        "x",
        {"right": (0.3, 1.2), "a": (0.2, 1), "c": (-1, 1)},
        lambda xp, t, x, m, p: xp.where(x > 0, -p["a"], 0.5) + p["c"] * m - x,
        lambda xp, x, m, p: xp.where(x > 0, p["right"], p["noise"]),
    ),
    "stopped": Family(
        "x > 0",
        _POINT | {"mean": (0.4, 1), "a": (-0.3, 0.3), "noise": (0.6, 1.2), "horizon": (0.5, 2)},
        lambda xp, t, x, m, p: xp.where(x > 0, p["a"], 0.0),
        lambda xp, x, m, p: xp.where(x > 0, p["noise"], 0.0),
        exact=_survival,
    ),
    "switched_on": Family(
        "x²",
        {"a": (-2, 2), "when": (0.1, 0.9), "horizon": (1, 2)},
        lambda xp, t, x, m, p: m - x + xp.where(t > p["when"], p["a"], 0.0),
        exact=_switched,
    ),
    # Square-root noise, mostly with Feller's condition broken.
    "square_root": Family(
        "x²",
        _POINT | {"mean": (0.05, 1), "a": (0.05, 0.4), "c": (0, 0.8), "noise": (0.5, 1.3)},
        lambda xp, t, x, m, p: p["a"] + p["c"] * m - x,
        lambda xp, x, m, p: p["noise"] * xp.sqrt(xp.maximum(x, 0)),
        exact=_by_moments(2, _square_root_rates),
    ),
    "square_root_call": Family(
        "x⁺",
        _POINT | {"mean": (0, 0.5), "a": (0.1, 0.5), "strike": (0.05, 0.4), "noise": (0.5, 1.3)},
        lambda xp, t, x, m, p: p["a"] - x - p["strike"],
        lambda xp, x, m, p: p["noise"] * xp.sqrt(xp.maximum(x + p["strike"], 0)),
        exact=_square_root_call,
    ),
    "wright_fisher": Family(
        "x²",
        _POINT | {"mean": (0.1, 0.9), "c": (0.1, 2), "noise": (0.5, 1.3)},
        lambda xp, t, x, m, p: p["c"] * (m - x),
        lambda xp, x, m, p: p["noise"] * xp.sqrt(xp.maximum(x * (1 - x), 0)),
        exact=_by_moments(2, _wright_fisher_rates),
    ),
    # Kinks.
    "one_sided_spring": Family(
        "x⁺",
        {"a": (1, 6), "c": (0.3, 1.5), "mean": (0, 1)},
        lambda xp, t, x, m, p: 0.5 - p["a"] * xp.maximum(x, 0) + p["c"] * (m - x),
    ),
    "kinked_noise": Family(
        "|x|",
        {"a": (0.1, 0.4), "c": (-1, 0.8), "noise": (0.3, 0.6)},
        lambda xp, t, x, m, p: p["c"] * m - x,
        lambda xp, x, m, p: p["noise"] + p["a"] * abs(x),
        reach=14,
    ),
    "crowded_noise": Family(
        "|x|",
        {"a": (0.5, 2), "c": (0.3, 1.5)},
        lambda xp, t, x, m, p: -p["a"] * x,
        lambda xp, x, m, p: xp.sqrt(p["noise"] ** 2 + p["c"] * m),
        moment=lambda xp, y: abs(y),
        reach=10,
    ),
    # Strong feedback.
    "majority": Family(
        "x > 0",
        {"c": (0.5, 1.2), "mean": (0.05, 0.4), "noise": (0.7, 1.2)},
        lambda xp, t, x, m, p: p["c"] * (2 * m - 1) - x,
        moment=lambda xp, y: xp.where(y > 0, 1.0, 0.0),
    ),
    "herd": Family(
        "x²",
        {"c": (5, 30), "mean": (0.1, 1.2), "std": (0.2, 0.4)},
        lambda xp, t, x, m, p: x - x**3 + p["c"] * (m - x),
        reach=3.5,
    ),
    "logistic": Family(
        "x",
        _POINT | {"mean": (0.05, 1), "a": (2, 8), "c": (2, 8), "noise": (0.2, 0.6)},
        lambda xp, t, x, m, p: x * (p["a"] - p["c"] * m),
        lambda xp, x, m, p: p["noise"] * x,
        exact=_by_moments(1, _logistic_rates),
    ),
    # Long horizons.
    "double_well": Family(
        "x",
        {"c": (0, 0.6), "mean": (0.3, 1), "std": (0.2, 0.4), "noise": (0.6, 1), "horizon": (10, 40)},
        lambda xp, t, x, m, p: x - x**3 + p["c"] * (m - x),
        reach=4,
    ),
    "forced": Family(
        "x⁺",
        {"a": (0.3, 1), "pace": (0.5, 3), "c": (0, 0.8), "horizon": (10, 30), "noise": (0.7, 1.2)},
        lambda xp, t, x, m, p: p["a"] * xp.sin(p["pace"] * t) + p["c"] * m - x,
    ),
    "springs": Family(
        "v²",
        {"a": (0.2, 1), "c": (0.5, 3), "horizon": (5, 20)},
        lambda xp, t, x, m, p: xp.stack([x[1], p["c"] * (m - x[0]) - x[0] - p["a"] * x[1]]),
        lambda xp, x, m, p: xp.asarray([[0.0], [p["noise"]]]),
        moment=lambda xp, y: y[0],
        exact=_springs,
        shape=(2,),
    ),
    # Ranks and kernels.
    "shock": Family(
        "x > 0",
        {"c": (0.5, 3), "mean": (-0.2, 0.2)},
        lambda xp, t, x, m, p: p["c"] * (m - 0.5),
        ranked=True,
    ),
    "ranked_noise": Family(
        "x²",
        {"a": (0.5, 2), "c": (0.2, 0.8)},
        lambda xp, t, x, m, p: -p["a"] * x,
        lambda xp, x, m, p: p["noise"] + p["c"] * m,
        ranked=True,
        reach=10,
    ),
    "swarm": Family(
        "x²",
        {"c": (-2, 6)},
        lambda xp, t, x, m, p: p["c"] * m - x / 2,
        kernel=lambda xp, gap: gap * xp.exp(-(gap**2)),
    ),
    "sticky": Family(
        "|x|",
        {"c": (-1, 2)},
        lambda xp, t, x, m, p: p["c"] * m - x / 2,
        kernel=lambda xp, gap: xp.sign(gap) * xp.exp(-abs(gap)),
    ),
}
