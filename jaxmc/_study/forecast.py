"""How long the rest of a study takes."""

import collections
from collections.abc import Iterable

from jaxmc._study.grid import Cell, Series


class Forecast:
    """Predicts a cell's time from the nearest cell that was timed.

    Cells differ a thousandfold, so counting them says little. A first cell's time is mostly that of
    compiling, so only the shortest time at a tolerance is carried over to other seeds.
    """

    def __init__(self, remaining: Iterable[Cell]) -> None:
        self._left = collections.Counter((cell.series, cell.tol) for cell in remaining)
        self._times: dict[Series, dict[float, float]] = {}
        self._total, self._count = 0.0, 0

    def observe(self, cell: Cell, seconds: float) -> None:
        """Learn from a cell of this run or of an earlier one."""
        times = self._times.setdefault(cell.series, {})
        times[cell.tol] = min(seconds, times.get(cell.tol, seconds))
        self._total, self._count = self._total + seconds, self._count + 1

    def finish(self, cell: Cell, seconds: float) -> None:
        """Take a cell off the list."""
        self.observe(cell, seconds)
        self._left[cell.series, cell.tol] -= 1

    def seconds(self) -> float | None:
        """The time that remains; None until a cell has been timed."""
        if not self._count:
            return None
        return sum(count * self._predict(*key) for key, count in self._left.items() if count)

    def _predict(self, series: Series, tol: float) -> float:
        if times := self._times.get(series):
            nearest = min(times, key=lambda other: max(other / tol, tol / other))
            # Monte Carlo's ε^-2; a product, because a float's power raises on overflow.
            guess = times[nearest] * (nearest / tol) * (nearest / tol)
        else:
            guess = self._total / self._count
        return min(guess, series.options["max_seconds"] or 1e9)


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"
