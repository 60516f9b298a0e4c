"""The picture of a law: its density over time, and its density and distribution function at the horizon."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxmc._display.figures import literal, new_figure
from jaxmc._solver.law.curve import Curve

_TAILS = np.array([0.002, 0.998])


def _range(curves: Sequence[Curve]) -> np.ndarray:
    """Where the mass is. A heavy tail is cut, so that the bulk stays visible."""
    quartiles = np.array([curve.quantile(np.array([0.25, 0.75])) for curve in curves])
    tails = np.array([curve.quantile(_TAILS) for curve in curves])
    reach = 4 * np.ptp(quartiles, axis=1).max() or np.inf
    low, high = max(tails.min(), quartiles.min() - reach), min(tails.max(), quartiles.max() + reach)
    return np.linspace(low - (high - low) / 20, high + (high - low) / 20, 400)


def plot_law(final: Curve, earlier: Sequence[Curve], horizon: float, title: str | None) -> Figure:
    """`earlier` are the laws at even times from 0 to the horizon."""
    figure, (over_time, density, cdf) = new_figure(1, 3)
    x = _range(earlier)
    table = np.array([curve.density(x) for curve in earlier])
    # A start from one point is a spike that would take the whole colour scale.
    top = table[len(table) // 8 :].max()
    times = np.linspace(0, horizon, len(earlier))
    mesh = over_time.pcolormesh(times, x, table.T, vmin=0, vmax=top, shading="gouraud", rasterized=True)
    figure.colorbar(mesh, ax=over_time, extend="max" if table.max() > top else "neither")
    over_time.set(xlabel="t", ylabel="x", title="Density over time")
    over_time.grid(False)
    x = _range([final])
    density.plot(x, final.density(x))
    density.set(xlabel="x", title=f"Density at t = {horizon:g}", ylim=(0, None))
    cdf.plot(x, final.cdf(x))
    cdf.set(xlabel="x", title=f"P(X ≤ x) at t = {horizon:g}")
    if title:
        figure.suptitle(literal(title))
    return figure
