"""The picture of a solution: its path, its levels and its iterations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmc._io.display.figures import literal, new_figure, titled
from jaxmc._io.display.text import shares_paths
from jaxmc._problem.records import SolutionRecord

_MOST_ENTRIES = 6


def _draw_path(axes: Axes, solution: SolutionRecord) -> None:
    (labels, paths, errors), times = solution._flat(), solution.times
    lines, run, title = [], np.isfinite(times), "Value ± 2 errors"
    for entry in range(min(len(labels), _MOST_ENTRIES)):
        path, reach = paths[:, entry], 2 * errors[:, entry]
        lines += axes.plot(times[run], path[run], marker="o" if solution._whole_path else "", ms=3)
        colour = lines[-1].get_color()
        axes.fill_between(
            times[run], (path - reach)[run], (path + reach)[run], color=colour, alpha=0.25, lw=0
        )
        if not run[-1]:
            axes.axhline(path[-1], color=colour, ls="--", lw=1)
        if solution._conditional is not None:
            axes.plot(
                solution._conditional[0],
                solution._conditional[1][..., entry],
                color=colour,
                lw=0.5,
                alpha=0.5,
            )
    title += "\ndashed: stationary" * (not run[-1])
    axes.set(xlabel="t", title=title + "\nthin: given the common noise" * (solution._conditional is not None))
    if any(labels):
        heading = None if len(labels) <= _MOST_ENTRIES else f"first of {len(labels)}"
        # Matplotlib hides a label that starts with an underscore.
        axes.legend(
            lines, [" " + literal(one) for one in labels[: len(lines)]], title=heading, fontsize="small"
        )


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
    for entry in values.T[:_MOST_ENTRIES]:
        axes.plot(np.arange(1, len(entry) + 1), entry, "o-", ms=4)
    axes.set(xlabel="Picard iteration", title="Estimate at the horizon")
    axes.locator_params("x", integer=True)


def plot_solution(solution: SolutionRecord, title: str | None, axes: Axes | None) -> Figure:
    """The path, any iterations, and the levels; or the path alone, in the given axes."""
    if axes is not None:
        _draw_path(axes, solution)
        return titled(axes, title)
    iterates, coupled = (
        len(solution.iterations.variance) > 1,
        shares_paths(solution.plan) and not solution._on_mesh,
    )
    figure, grid = new_figure(2, 2) if iterates and coupled else new_figure(1, 2 + iterates + coupled)
    panels, levels = np.ravel(grid), solution.levels
    _draw_path(panels[0], solution)
    if iterates:
        _draw_iterations(panels[1], np.asarray(solution._structure.pack(solution.iterations.value)))
    if coupled:
        _draw_decay(panels[-2], levels.steps, levels.variance, "Variance of each level's correction", "β")
    _draw_decay(panels[-1], levels.steps, np.abs(levels.mean), "|Mean| of each level's correction", "α")
    return titled(figure, title)
