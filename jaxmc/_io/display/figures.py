"""What all figures share."""

import contextlib
import io
import threading
from typing import Any

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure


class _Figure(Figure):
    """A figure that a notebook shows once, whatever the backend."""

    def _repr_mimebundle_(self, **_: object) -> None:
        # When a cell ends, the inline backend shows every open figure, even one that was the cell's value.
        if self.canvas.manager and "inline" in pyplot.get_backend():
            pyplot.close(self)

    def _repr_png_(self) -> bytes:
        return image_bytes(self, "png")


def new_figure(rows: int, columns: int) -> tuple[Figure, Any]:
    """A figure that `pyplot.show` shows, and its axes."""
    size, figure = (4.6 * columns, 3.4 * rows), None
    # Windows belong to the main thread, and a backend that cannot start must not prevent saving to a file.
    if threading.current_thread() is threading.main_thread():
        with contextlib.suppress(Exception):
            figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=_Figure)
    figure = figure or _Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns)
    for one in figure.axes:
        one.grid(alpha=0.25)
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def titled(place: Figure | Axes, title: str | None) -> Figure:
    """The whole figure, once the user's title is on it or on their axes."""
    if title:
        (place.set_title if isinstance(place, Axes) else place.suptitle)(literal(title))
    return place.figure.figure  # type: ignore[union-attr,return-value]


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as a formula."""
    return text.replace("$", r"\$")


def image_bytes(figure: Figure, kind: str) -> bytes:
    """The figure as a file of this kind, such as "png"."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=100)
    return buffer.getvalue()
