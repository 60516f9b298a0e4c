"""The picture of a calibration: data and fitted curves, and the loss history."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._inference.observations import Observations
from jaxmc._io.display.figures import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COLUMNS = 8
_MOST_LINES = 8
_ACROSS = 3


def _draw_column(
    axes: Any, observations: Observations, column: int, times: np.ndarray, path: np.ndarray
) -> None:
    own, roots = observations.columns == column, observations.root_weights
    errors = 1 / roots[own] if roots is not None and observations.has_errors else None
    axes.plot(times, path[:, column], label="fit")
    axes.errorbar(
        observations.times[own], observations.values[own], errors, fmt="ko", ms=3.5, lw=1, label="data"
    )
    axes.set_xlabel("t")


def _draw_losses(axes: Any, losses: np.ndarray, has_errors: bool, lines: Sequence[str]) -> None:
    axes.plot(losses, "o-", ms=4)
    axes.set(xlabel="step", title="χ²" if has_errors else "loss", yscale="log" if losses.any() else "linear")
    axes.xaxis.get_major_locator().set_params(integer=True)
    shown = [*lines[:_MOST_LINES], *["…"] * (len(lines) > _MOST_LINES)]
    axes.text(
        0.97, 0.96, literal("\n".join(shown)), transform=axes.transAxes, ha="right", va="top", size="small"
    )


def plot_fit(
    observations: Observations,
    times: np.ndarray,
    path: np.ndarray,
    losses: np.ndarray,
    lines: Sequence[str],
    names: Sequence[str],
) -> "Figure":
    """A panel for each of the first observed columns of `path`, and one for the loss with `lines` of text."""
    width = path.shape[1]
    names = [names] if isinstance(names, str) else names
    if len(names) != width:
        raise ModelError(f"Give one name for each of the observable's {width} entries, not {len(names)}.")
    observed = np.unique(observations.columns)
    columns = observed[:_MOST_COLUMNS]
    panels = len(columns) + 1
    across = 2 if panels == 4 else min(panels, _ACROSS)
    figure, grid = new_figure(math.ceil(panels / across), across)
    cells = np.ravel(grid)
    for axes, column in zip(cells, columns, strict=False):
        _draw_column(axes, observations, column, times, path)
        axes.set_title(literal(str(names[column])))
    cells[0].legend()
    _draw_losses(cells[panels - 1], losses, observations.has_errors, lines)
    for unused in cells[panels:]:
        unused.remove()
    if len(columns) < len(observed):
        figure.suptitle(f"The first {len(columns)} of {len(observed)} observed entries")
    return figure
