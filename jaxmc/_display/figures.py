"""What all figures share."""

import io
from typing import Any

from matplotlib.figure import Figure


class _Figure(Figure):
    """A figure that a notebook shows without pyplot, whose global state jaxmc leaves alone."""

    def _repr_png_(self) -> bytes:
        return image_bytes(self, "png")


def new_figure(rows: int, columns: int) -> tuple[Figure, Any]:
    """A figure and its axes."""
    figure = _Figure(figsize=(4.6 * columns, 3.4 * rows), layout="constrained")
    axes = figure.subplots(rows, columns)
    for one in figure.axes:
        one.grid(alpha=0.25)
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as a formula."""
    return text.replace("$", r"\$")


def image_bytes(figure: Figure, kind: str) -> bytes:
    """The figure as a file of this kind, such as "png"."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=100)
    return buffer.getvalue()
