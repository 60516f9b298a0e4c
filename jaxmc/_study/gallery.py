"""Which figures a study gets, and their files."""

import dataclasses
import functools
import io
import itertools
import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmc._study import figures
from jaxmc._study.folder import FIGURE_MARK
from jaxmc._study.grid import Series
from jaxmc._study.summary import Curves

MOST_VARIANTS = 4
MOST_COMPONENTS = 4

Drawing = tuple[str, str, Callable[[Axes], None]]
"""What a figure is about, its kind, and how to draw it."""

_CAPTIONS = {
    "cost": "Mean cost over the seeds, pilot included. Hollow markers did not converge and are not fitted.",
    "error": "RMS distance from the reference over the seeds, in the observable's worst entry.",
    "variance": "Variance on each level, in the first seed's run at the finest tolerance.",
    "sweep": "Mean over the seeds at the finest tolerance. Bars are twice the error of one run.",
}


@dataclasses.dataclass(frozen=True)
class Picture:
    """A finished figure."""

    model: str
    filename: str
    caption: str
    png: bytes


def pictures(curves: Curves) -> list[Picture]:
    """The figures of a study, by model."""
    made, taken = [], set[str]()
    for model, own in _grouped(curves, lambda series: series.variant.name).items():
        for subject, kind, draw in _drawings(model, own):
            # Only letters and digits are safe on every file system, some of which ignore case.
            stem = "-".join([*re.findall("[a-z0-9]+", subject[:100].lower()), kind])
            names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
            taken.add(name := next(name for name in names if name not in taken))
            made.append(Picture(model, f"{name}.png", _CAPTIONS[kind], _render(subject, draw)))
    return made


def _grouped(curves: Curves, key: Callable[[Series], Hashable]) -> dict[Any, Curves]:
    groups: dict[Hashable, Curves] = {}
    for series, points in curves.items():
        groups.setdefault(key(series), {})[series] = points
    return groups


def _drawings(model: str, curves: Curves) -> Iterator[Drawing]:
    variants = _grouped(curves, lambda series: series.variant)
    components = max(len(points[0].value) for points in curves.values())
    for parameter in next(iter(variants)).swept if len(variants) > 1 else ():
        for component in range(min(components, MOST_COMPONENTS)):
            subject = f"{model} by {parameter}" + (f", entry {component}" if components > 1 else "")
            draw = functools.partial(
                figures.draw_sweep, curves=curves, parameter=parameter, component=component
            )
            yield subject, "sweep", draw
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
