"""Which figures a study gets, and their files."""

import dataclasses
import functools
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmc._study import figures
from jaxmc._study.folder import FIGURE_MARK
from jaxmc._study.summary import Curves, answers, by_model, grouped

MOST_VARIANTS = 4
_MOST_COMPONENTS = 4
_MOST_INTERVALS = 16

Drawing = tuple[str, str, Callable[[Axes], None]]
"""What a figure is about, its kind, and how to draw it."""

_CAPTIONS = {
    "answers": "Bars are twice the error. A black line is a reference. Hollow markers did not converge.",
    "cost": "Mean cost over the seeds, trial runs included. Hollow markers did not converge.",
    "error": "RMS distance from the reference over the seeds, in the observable's worst entry.",
    "variance": "Variance on each level, in the first seed's run at the finest tolerance.",
    "sweep": "Mean over the seeds at the finest tolerance. Bars are twice the error of one run.",
}


@dataclasses.dataclass(frozen=True)
class Picture:
    """A finished figure."""

    model: str
    section: str
    filename: str
    caption: str
    png: bytes


def pictures(curves: Curves) -> list[Picture]:
    """The figures of a study, by model."""
    made, taken = [], set[str]()
    for model, own in by_model(curves).items():
        for subject, kind, draw in _drawings(model, own):
            # Only letters and digits are safe on every file system, some of which ignore case.
            stem = "-".join([*re.findall("[a-z0-9]+", subject[:100].lower()), kind])
            names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
            taken.add(name := next(name for name in names if name not in taken))
            section = "Answers" if kind in ("answers", "sweep") else "Diagnostics"
            made.append(Picture(model, section, f"{name}.png", _CAPTIONS[kind], _render(subject, draw)))
    return made


def _drawings(model: str, curves: Curves) -> Iterator[Drawing]:
    variants = grouped(curves, lambda series: series.variant)
    best = max(answers(curves), key=lambda point: len(point.value))
    quantities, runs = best.quantities, [point for points in curves.values() for point in points]
    first = [(n, f", entry {n}" * (len(quantities) > 1)) for n in range(len(quantities))][:_MOST_COMPONENTS]
    if len(variants) > 1:
        for parameter, (entry, which) in itertools.product(best.series.variant.swept, first):
            draw = functools.partial(figures.draw_sweep, curves=curves, parameter=parameter, component=entry)
            yield (
                f"{model} by {parameter}{which}",
                "sweep",
                functools.partial(draw, quantity=quantities[entry]),
            )
    elif best.records[0].arguments.get("times"):
        yield model, "answers", functools.partial(figures.draw_path, point=best)
    elif len(runs) == 1 or len(quantities) > _MOST_COMPONENTS:
        rows = [(quantities[n], best, n) for n in sorted(figures.spaced(len(quantities), _MOST_INTERVALS))]
        yield model, "answers", functools.partial(figures.draw_answers, rows=rows, quantity="")
    else:
        runs = runs if len(runs) <= _MOST_INTERVALS else [points[-1] for points in curves.values()]
        for entry, which in first:
            rows = [(f"{one.series.label}, ε = {one.tol:g}", one, entry) for one in runs[:_MOST_INTERVALS]]
            yield (
                model + which,
                "answers",
                functools.partial(figures.draw_answers, rows=rows, quantity=quantities[entry]),
            )
    shown = figures.spaced(len(variants), MOST_VARIANTS)
    for variant, own in (item for position, item in enumerate(variants.items()) if position in shown):
        if any(len(points) > 1 for points in own.values()):
            yield variant.label, "cost", functools.partial(figures.draw_cost, curves=own)
        if variant.reference is not None:
            yield variant.label, "error", functools.partial(figures.draw_error, curves=own)
        for series, points in own.items():
            if len(points[-1].results[0].steps) > 1:
                draw = functools.partial(figures.draw_variance, point=points[-1])
                yield f"{variant.label}, {series.label}", "variance", draw


def _render(title: str, draw: Callable[[Axes], None]) -> bytes:
    png = io.BytesIO()
    # A user's own style could send the text to LaTeX.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(5.6, 3.9))
        axes = figure.subplots()
        axes.set_title(figures.plain(title))
        axes.grid(alpha=0.25)
        draw(axes)
        figure.savefig(png, format="png", dpi=130, bbox_inches="tight", metadata={"Software": FIGURE_MARK})
    return png.getvalue()
