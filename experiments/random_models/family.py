"""A family of models, whose members differ only in their numbers and so share their compiled programs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxmc
from experiments.fokker_planck import Reference

Numbers = dict[str, Any]
Sampler = Callable[[np.random.Generator], Any]

MEAN = jaxmc.Moments(lambda y, p: y)
POINT = {"std": (0, 0)}
USUAL = {"mean": (-1, 1), "std": (0.2, 0.6), "horizon": (0.5, 3), "noise": (0.4, 1)}


class Log(NamedTuple):
    """A range of positive numbers, whose logarithm is uniform."""

    low: float
    high: float

    def __call__(self, rng: np.random.Generator) -> float:
        return float(f"{self.low * (self.high / self.low) ** rng.uniform():.3g}")


@dataclasses.dataclass(frozen=True)
class Family:
    """Attributes:
    ranges: for each number of p, the ends of a uniform law, or a function that draws it. `USUAL` has more.
    model: the model with these numbers, and its observable.
    reference: its answer, found without particles. The tolerance is a share of the `spread`.
    shape: of the state.
    statistic, times: as `solve` takes them. Only the answer at the last time is judged.
    on_a_clock: whether t is carried as a component of the state.
    exact_state: whether the state's rounding is what is tested, so that no change of units may add to it.
    """

    ranges: dict[str, tuple[float, float] | Sampler]
    model: Callable[[Numbers], jaxmc.Model]
    reference: Callable[[Numbers], Reference]
    shape: tuple[int, ...] = ()
    statistic: Callable[..., Any] | None = None
    times: np.ndarray | None = None
    on_a_clock: bool = False
    exact_state: bool = False

    def draw(self, rng: np.random.Generator) -> Numbers:
        return {
            name: law(rng) if callable(law) else round(float(rng.uniform(*law)), 3)
            for name, law in (USUAL | self.ranges).items()
        }


def model_of(p: Numbers, **fields: Any) -> jaxmc.Model:
    """A model with the usual numbers for its start, noise and horizon, unless `fields` say otherwise."""
    initial = jaxmc.Normal(p["mean"], p["std"]) if p["std"] else p["mean"]
    usual = {"initial": initial, "diffusion": p["noise"], "horizon": p["horizon"], "params": p}
    return jaxmc.Model(**usual | fields)


def square(x: Any) -> Any:
    return x**2


def from_moments(mean: float, mean_square: float) -> Reference:
    return Reference(mean, np.sqrt(mean_square - mean**2))


def chance(probability: float) -> Reference:
    """The reference for an indicator. A rare event is asked for no more finely than one in a hundred."""
    return Reference(probability, max(np.sqrt(probability * (1 - probability)), 0.1))


def normal_square(mean: float, variance: float) -> Reference:
    """The reference for X², where X is normal."""
    return Reference(mean**2 + variance, np.sqrt(2 * variance**2 + 4 * mean**2 * variance))


def relaxed_variance(p: Numbers, rate: float = 1.0) -> float:
    """The variance at the horizon of an Ornstein-Uhlenbeck process with the usual numbers."""
    stationary = p["noise"] ** 2 / (2 * rate)
    return stationary + (p["std"] ** 2 - stationary) * np.exp(-2 * rate * p["horizon"])


def gauss_legendre(breaks: np.ndarray, order: int = 12) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the integral of a function that is smooth between these points."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    ends = np.unique(breaks)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
