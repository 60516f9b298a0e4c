"""The picture of a law: its density and distribution function, its density over time, and the state's."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from jaxmc._io.display.figures import new_figure, titled
from jaxmc._io.display.text import when
from jaxmc._problem.curve import Curve
from jaxmc._problem.engine import Sketch

_TAILS = np.array([0.002, 0.998])


def _range(curves: Sequence[Curve]) -> np.ndarray:
    """Where the mass is. A heavy tail is cut, so that the bulk stays visible."""
    quartiles = np.array([curve.quantile(np.array([0.25, 0.75])) for curve in curves])
    tails = np.array([curve.quantile(_TAILS) for curve in curves])
    reach = 4 * np.ptp(quartiles, axis=1).max() or np.inf
    low, high = max(tails.min(), quartiles.min() - reach), min(tails.max(), quartiles.max() + reach)
    margin = (high - low) / 20 or 1.0
    return np.linspace(low - margin, high + margin, 400)


def _draw_density(axes: Axes, curve: Curve, name: str, horizon: float) -> None:
    x, masses = _range([curve]), axes
    # Less than this is the error in the atoms' masses.
    if has_density := not len(curve.atoms) or curve.share > 3 * curve.noise:
        axes.plot(x, curve.density(x))
        axes.set(ylabel="density", ylim=(0, None))
    if len(curve.atoms):
        masses = axes.twinx() if has_density else axes  # type: ignore[assignment]
        masses.stem(curve.atoms, curve.masses, linefmt="C1-", markerfmt="C1o", basefmt=" ")
        masses.set_ylim(0)
        masses.set_ylabel("mass of an atom", color="C1")
    axes.set(xlabel=name, title=f"Law {when(horizon)}")


def _draw_over_time(axes: Axes, drawn: Sketch, name: str) -> None:
    x = _range(drawn.curves[1:])
    table = np.array([curve.density(x) for curve in drawn.curves])
    # A start from one point is a spike that would take the whole colour scale.
    top = min(table[len(table) // 8 :].max(), 4 * table[-1].max())
    top = top if drawn.curves[-1].share > 0.02 else table.max() * 1e3 + 1
    axes.pcolormesh(
        drawn.times, x, table.T, vmin=0, vmax=top, cmap="Blues", shading="gouraud", rasterized=True
    )
    for t, curve in zip(drawn.times, drawn.curves, strict=True):
        axes.scatter(np.full(len(curve.atoms), t), curve.atoms, 40 * curve.masses, "C1", lw=0)
    dots = ", and atoms as dots" * any(curve.masses.sum() > 0.01 for curve in drawn.curves)
    axes.set(xlabel="t", ylabel=name, title=f"Density over time{dots}", ylim=x[[0, -1]])


def _draw_plane(axes: Axes, states: np.ndarray, masses: np.ndarray, component: int) -> None:
    pair = [0, max(component, 1)]
    low, high = np.quantile(states[:, pair], _TAILS, axis=0)
    margin = np.where(high > low, (high - low) / 10, 1)
    table, *edges = np.histogram2d(
        states[:, pair[0]],
        states[:, pair[1]],
        72,
        np.transpose([low - margin, high + margin]),
        weights=masses,
    )
    axes.pcolormesh(*edges, gaussian_filter(table, 1.5).T, vmin=0, cmap="Blues", rasterized=True)
    axes.set(xlabel=f"x[{pair[0]}]", ylabel=f"x[{pair[1]}]", title="The state at the end, from a sample")


def plot_law(
    final: Curve,
    horizon: float,
    component: int | None,
    drawn: Sketch | None,
    title: str | None,
    axes: Axes | None,
) -> Figure:
    """Two panels, and those of the sketch; or the density alone, in the given axes."""
    cloud = drawn and drawn.cloud
    name = "observable" if component is None else f"x[{component}]" if cloud or component else "x"
    if axes is not None:
        _draw_density(axes, final, name, horizon)
        return titled(axes, title)
    figure, grid = new_figure(2, 2) if cloud else new_figure(1, 3 if drawn else 2)
    *sketched, density, cdf = np.ravel(grid)
    if drawn:
        _draw_over_time(sketched[0], drawn, name)
    if cloud:
        _draw_plane(sketched[1], *cloud, component or 0)
    _draw_density(density, final, name, horizon)
    x = _range([final])
    cdf.plot(x, final.cdf(x))
    cdf.set(xlabel=name, title=f"Distribution function {when(horizon)}")
    return titled(figure, title)
