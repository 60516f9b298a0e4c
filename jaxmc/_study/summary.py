"""Averages over seeds, and the rate at which cost grows."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxmc._study.grid import Cell, Series
from jaxmc._study.record import Record, Result

Key = TypeVar("Key")


def root_mean_square(values: ArrayLike) -> np.ndarray:
    """Over the first axis."""
    return np.sqrt(np.mean(np.square(values), axis=0))


@dataclasses.dataclass(frozen=True)
class Point:
    """The seeds of one series at one tolerance that gave a result."""

    series: Series
    tol: float
    records: list[Record]

    @property
    def results(self) -> list[Result]:
        return [record.result for record in self.records if record.result]

    @property
    def quantities(self) -> list[str]:
        """What each entry is. Cells of format 1 do not say."""
        width = len((result := self.results[0]).value)
        entries = result.entries or [f"observable[{n}]" if width > 1 else "observable" for n in range(width)]
        form = "{}" if self.records[0].arguments.get("statistic") else "E[{}]"
        times = ("" if t is None else f" at t = {t:g}" for t in self.records[0].times)
        return [form.format(entry) + when for entry, when in zip(entries, times, strict=False)]

    @property
    def converged(self) -> bool:
        return all(result.converged for result in self.results)

    @property
    def value(self) -> np.ndarray:
        return np.mean([result.value for result in self.results], axis=0)

    @property
    def error(self) -> np.ndarray:
        """The error that one run reports. Seeds share their bias, so it is not divided by their number."""
        return root_mean_square([result.error for result in self.results])

    @property
    def true_error(self) -> float | None:
        """The RMS distance from the reference, in the observable's worst entry."""
        if (reference := self.series.variant.reference) is None:
            return None
        return float(root_mean_square(np.subtract([one.value for one in self.results], reference)).max())

    @property
    def cost(self) -> float:
        return float(np.mean([result.cost for result in self.results]))


Curves = dict[Series, list[Point]]
"""The points of each series, from the loosest tolerance to the finest."""


def summarise(records: Mapping[Cell, Record]) -> Curves:
    """Group cells, which come in the grid's order, by series and tolerance."""
    curves: Curves = {}
    for cell, record in records.items():
        if record.result is not None:
            points = curves.setdefault(cell.series, [])
            if not points or points[-1].tol != cell.tol:
                points.append(Point(cell.series, cell.tol, []))
            points[-1].records.append(record)
    return curves


def grouped(curves: Curves, key: Callable[[Series], Key]) -> dict[Key, Curves]:
    groups: dict[Key, Curves] = {}
    for series, points in curves.items():
        groups.setdefault(key(series), {})[series] = points
    return groups


def by_model(curves: Curves) -> dict[str, Curves]:
    return grouped(curves, lambda series: series.variant.name)


def answers(curves: Curves) -> list[Point]:
    """For each variant, the finest tolerance that was met. Picking the least error would favour the lucky."""

    def rank(point: Point) -> tuple[bool, float]:
        return not point.converged, point.tol if point.converged else point.error.max()

    variants = grouped(curves, lambda series: series.variant).values()
    return [min((point for points in own.values() for point in points), key=rank) for own in variants]


def is_flat(points: Sequence[Point]) -> bool:
    """Whether several tolerances were all met at one cost, as when the first run is enough for them."""
    costs = [point.cost for point in points if point.converged]
    return len(costs) > 1 and max(costs) <= 1.01 * min(costs)


@dataclasses.dataclass(frozen=True)
class PowerLaw:
    """cost ≈ exp(intercept) ε^exponent."""

    exponent: float
    standard_error: float | None
    intercept: float
    tolerances: list[float]

    def __str__(self) -> str:
        spread = "" if self.standard_error is None else f" ± {self.standard_error:.2f}"
        return f"{self.exponent:.2f}{spread}".replace("-", "−")


def fit_cost(points: Sequence[Point]) -> PowerLaw | None:
    """Least squares of log mean cost on log ε. A slope needs two tolerances, and its error three.

    Each tolerance counts once: seeds share the steps in cost that whole levels cause, so counting each
    would shrink the error falsely. A run that a budget cut short did not pay its tolerance's cost.
    """
    usable = [point for point in points if point.converged and point.cost > 0]
    if len(usable) < 2 or is_flat(usable):
        return None
    x, y = np.log([(point.tol, point.cost) for point in usable]).T
    exponent, intercept = np.polyfit(x, y, 1)
    squares = np.sum((y - intercept - exponent * x) ** 2) / np.sum((x - x.mean()) ** 2)
    error = math.sqrt(squares / (len(x) - 2)) if len(x) > 2 else None
    return PowerLaw(float(exponent), error, float(intercept), [point.tol for point in usable])
