"""Averages over seeds, and the rate at which cost grows."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmc._study.grid import Cell, Series
from jaxmc._study.record import Record, Result


def root_mean_square(values: Any) -> np.ndarray:
    """Over the first axis."""
    return np.sqrt(np.mean(np.square(values), axis=0))


@dataclasses.dataclass(frozen=True)
class Point:
    """The seeds of one series at one tolerance that gave a result."""

    series: Series
    tol: float
    results: list[Result]
    seconds: list[float]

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
        return float(root_mean_square([result.value - reference for result in self.results]).max())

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
                points.append(Point(cell.series, cell.tol, [], []))
            points[-1].results.append(record.result)
            points[-1].seconds.append(record.seconds)
    return curves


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
    if len(usable) < 2:
        return None
    x, y = np.log([(point.tol, point.cost) for point in usable]).T
    exponent, intercept = np.polyfit(x, y, 1)
    squares = np.sum((y - intercept - exponent * x) ** 2) / np.sum((x - x.mean()) ** 2)
    error = math.sqrt(squares / (len(x) - 2)) if len(x) > 2 else None
    return PowerLaw(float(exponent), error, float(intercept), [point.tol for point in usable])
