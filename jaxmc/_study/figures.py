"""The kinds of figure. Each function draws on the axes that it is given."""

import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxmc._io.display.figures import literal
from jaxmc._study.grid import assignments
from jaxmc._study.summary import Curves, Point, fit_cost, is_flat

_MOST_LEGEND_ENTRIES = 16


def plain(text: str, most: int = 70) -> str:
    """A user's text, shortened, in a form that Matplotlib does not read as mathematics."""
    text = " ".join(text.split())
    return literal(text if len(text) <= most else text[: most - 1] + "…")


def _styles() -> Iterator[dict[str, Any]]:
    markers = itertools.cycle("os^DvPX")
    return ({"color": f"C{n % 10}", "marker": next(markers)} for n in itertools.count())


def _legend(axes: Axes, title: str | None = None) -> None:
    handles = axes.get_legend_handles_labels()[0][:_MOST_LEGEND_ENTRIES]
    axes.legend(handles=handles, title=title, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def _against_tolerance(axes: Axes, curves: Curves, label: str) -> None:
    tolerances = sorted({point.tol for points in curves.values() for point in points})
    axes.set(xscale="log", yscale="log", xlabel="tolerance ε", ylabel=label)
    # Studies often span less than a decade, where the default labels collide.
    decades = np.log10(tolerances[-1] / tolerances[0])
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
    axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def _mark(axes: Axes, points: list[Point], heights: list[Any], style: dict[str, Any], **line: Any) -> None:
    """Markers at the points, hollow where a seed did not converge."""
    axes.plot([point.tol for point in points], heights, **style, **line)
    for point, height in zip(points, heights, strict=True):
        if not point.converged:
            axes.plot(point.tol, height, markerfacecolor="white", **style)


def draw_answers(axes: Axes, rows: Sequence[tuple[str, Point, int]], quantity: str) -> None:
    """A labelled row for one entry of each point: its value, twice its error, and any reference."""
    for height, (_, point, entry) in enumerate(rows):
        bar = 2 * point.error[entry] if np.isfinite(point.error[entry]) else None
        face = "C0" if point.converged else "white"
        axes.errorbar(
            point.value[entry], height, xerr=bar, fmt="o", color="C0", capsize=3, markerfacecolor=face
        )
        if (reference := point.series.variant.reference) is not None:
            axes.plot([reference[entry]] * 2, [height - 0.5, height + 0.5], "k", linewidth=1)
    axes.set_yticks(range(len(rows)), [plain(label, 40) for label, _, _ in rows])
    axes.set(xlabel=plain(quantity), ylim=(len(rows) - 0.5, -0.5))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params("x", nbins=5)
    axes.set_box_aspect(min(0.1 + 0.06 * len(rows), 0.9))


def draw_path(axes: Axes, point: Point) -> None:
    """The first entries against the times that were asked for."""
    times, reference = point.records[0].arguments["times"], point.series.variant.reference
    width, face = len(point.value) // len(times), None if point.converged else "white"
    for entry in range(min(width, 6)):
        own, label = slice(entry, None, width), plain(point.quantities[entry].rpartition(" at t")[0], 40)
        form = "o-" if reference is None else "o"
        axes.errorbar(times, point.value[own], 2 * point.error[own], fmt=form, ms=4, mfc=face, label=label)
        if reference is not None:
            axes.plot(times, reference[own], "k", linewidth=1)
    axes.set(xlabel="t")
    _legend(axes)


def draw_cost(axes: Axes, curves: Curves) -> None:
    """Mean counted cost against ε, with each series' fitted power law."""
    for (series, points), style in zip(curves.items(), _styles(), strict=False):
        label = plain(series.label, 48)
        if fit := fit_cost(points):
            ends = np.array([fit.tolerances[0], fit.tolerances[-1]])
            axes.plot(ends, np.exp(fit.intercept + fit.exponent * np.log(ends)), color=style["color"])
            label += f": {fit}"
        elif is_flat(points):
            label += ": constant"
        _mark(axes, points, [point.cost for point in points], style, linestyle="none", label=label)
    _against_tolerance(axes, curves, "counted cost")
    _legend(axes, "exponent ± standard error")


def draw_error(axes: Axes, curves: Curves) -> None:
    """RMS distance from the reference against ε, with the lines ε and 2ε."""
    for (series, points), style in zip(curves.items(), _styles(), strict=False):
        _mark(axes, points, [point.true_error for point in points], style, label=plain(series.label, 48))
    tolerances = [point.tol for points in curves.values() for point in points]
    ends = np.array([min(tolerances) / 1.2, max(tolerances) * 1.2])
    axes.plot(ends, 2 * ends, "k--", linewidth=1, label="2ε")
    axes.plot(ends, ends, "k:", linewidth=1, label="ε")
    _against_tolerance(axes, curves, "RMS error over the seeds")
    _legend(axes)


def draw_variance(axes: Axes, point: Point) -> None:
    """log₂ of each level's variance in the first seed's run, with a line for each Picard step."""
    result = point.results[0]
    variance = np.array(result.variance)
    heights = np.log2(np.where(variance > 0, variance, np.nan))
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(heights)))
    named = spaced(len(heights), 10)
    for step, (row, colour) in enumerate(zip(heights, colours, strict=True)):
        axes.plot(row, marker="o", markersize=4, color=colour, label=str(step + 1) if step in named else None)
    axes.set(xlabel=f"level ℓ, of {result.steps[0]} × 2^ℓ steps", ylabel="log₂ variance")
    axes.set_xticks(range(variance.shape[1]))
    if len(heights) > 1:
        _legend(axes, "Picard step")


def spaced(count: int, most: int) -> set[int]:
    """At most `most` of the positions below `count`, evenly spread, with both ends."""
    return set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist())


def draw_sweep(axes: Axes, curves: Curves, parameter: str, component: int, quantity: str) -> None:
    """One entry of the value against a swept parameter, at each series' finest tolerance."""
    values = [series.variant.swept[parameter] for series in curves]
    is_numeric = all(type(value) in (int, float) for value in values)
    lines: dict[str, list[tuple[Any, float, float]]] = {}
    exact = []
    for (series, points), value in zip(curves.items(), values, strict=True):
        if component >= len(points[-1].value):
            continue
        x = value if is_numeric else plain(value if isinstance(value, str) else json.dumps(value), 20)
        others = {name: other for name, other in series.variant.swept.items() if name != parameter}
        label = ", ".join([*assignments(others), series.label])
        lines.setdefault(label, []).append((x, points[-1].value[component], points[-1].error[component]))
        if series.variant.reference is not None:
            exact.append((x, series.variant.reference[component]))
    for (label, line), style in zip(lines.items(), _styles(), strict=False):
        x, y, error = zip(*(sorted(line) if is_numeric else line), strict=True)
        bars = np.where(np.isfinite(error), 2 * np.array(error), np.nan)
        joined = "-" if is_numeric else "none"
        axes.errorbar(x, y, bars, capsize=3, markersize=4, linestyle=joined, label=plain(label, 48), **style)
    if exact:
        axes.plot(*zip(*exact, strict=True), "kx", zorder=3, label="reference")
    if is_numeric and 0 < 100 * min(values) <= max(values):
        axes.set_xscale("log")
    axes.set(xlabel=plain(parameter), ylabel=plain(quantity, 40))
    _legend(axes)
