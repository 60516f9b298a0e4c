"""The picture of a solution: its path, its levels and its iterations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmc._display.figures import literal, new_figure

_MOST_ENTRIES = 6


def _entries(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), -1).T[:_MOST_ENTRIES]


def _draw_path(axes: Axes, solution: Any) -> None:
    places = np.ndindex(solution.path.shape[1:])
    for place, path, error in zip(
        places, _entries(solution.path), _entries(solution.path_error), strict=False
    ):
        (line,) = axes.plot(solution.times, path, label=str(list(place)))
        axes.fill_between(
            solution.times, path - 2 * error, path + 2 * error, color=line.get_color(), alpha=0.25, lw=0
        )
    axes.set(xlabel="t", title="Expectation ± 2 errors")
    if (size := solution.path[0].size) > 1:
        axes.legend(title="entry" if size <= _MOST_ENTRIES else f"first of {size}", fontsize="small")


def _draw_decay(axes: Axes, steps: np.ndarray, sizes: np.ndarray, title: str, symbol: str) -> None:
    """The corrections against the steps, with the rate that fits the finest three."""
    shown = (np.arange(len(steps)) > 0) & (sizes > 0) & np.isfinite(sizes)
    steps, sizes = steps[shown], sizes[shown]
    axes.set(xlabel="steps", title=title)
    if not len(steps):
        axes.text(0.5, 0.5, "all zero", transform=axes.transAxes, ha="center")
        return
    axes.loglog(steps, sizes, "o")
    axes.set_xticks(steps, map(str, steps))
    axes.set_xticks([], minor=True)
    if len(steps) > 1:
        slope, height = np.polyfit(np.log(steps[-3:]), np.log(sizes[-3:]), 1)
        axes.plot(steps, np.exp(height) * steps**slope, "k--", lw=1, label=f"{symbol} = {-slope:.2f}")
        axes.legend()


def _draw_iterations(axes: Axes, values: np.ndarray) -> None:
    for entry in _entries(values):
        axes.plot(np.arange(1, len(entry) + 1), entry, "o-", ms=4)
    axes.set(xlabel="Picard iteration", title="Estimate at the horizon")
    axes.locator_params("x", integer=True)


def plot_solution(solution: Any, title: str | None) -> Figure:
    """Three panels, and a fourth if the method iterates."""
    iterates = len(solution.iterations.value) > 1
    figure, grid = new_figure(2, 2) if iterates else new_figure(1, 3)
    panels, levels = np.ravel(grid), solution.levels
    _draw_path(panels[0], solution)
    if iterates:
        _draw_iterations(panels[1], solution.iterations.value)
    _draw_decay(panels[-2], levels.steps, levels.variance, "Variance of each level's correction", "β")
    _draw_decay(panels[-1], levels.steps, np.abs(levels.mean), "|Mean| of each level's correction", "α")
    if title:
        figure.suptitle(literal(title))
    return figure
