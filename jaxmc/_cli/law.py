"""`jaxmc law`."""

from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from jaxmc._api.law import Law, solve_law
from jaxmc._cli import solving
from jaxmc._cli.options import AsJson, MaxSeconds, ModelName, Plot, Seed, Settings, check_destination
from jaxmc._display.text import QUANTILES
from jaxmc._files.atomic import write_atomically

_ROWS = 401


def _table(found: Law) -> bytes:
    x = np.linspace(found.quantile(0.001), found.quantile(0.999), _ROWS)
    rows = (",".join(map(repr, row)) for row in np.stack([x, found.cdf(x), found.density(x)], 1).tolist())
    return "\n".join(["x,cdf,density", *rows, ""]).encode()


def _record(found: Law) -> dict[str, Any]:
    quantiles = dict(zip(map(str, QUANTILES), found.quantile(QUANTILES).tolist(), strict=True))
    return {
        "quantiles": quantiles,
        "error": found.error,
        "component": found.component,
        "horizon": found.horizon,
    }


def law(
    model: ModelName,
    tol: solving.Tol = 2e-3,
    component: Annotated[int, typer.Option(help="The component of the state, from 0.")] = 0,
    method: solving.Method = "auto",
    seed: Seed = 0,
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save x, cdf and density as CSV.")] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    sampler: solving.Sampler = "auto",
    extrapolate: solving.Extrapolate = True,
    grid: solving.OnGrid = True,
    tamed: solving.Tamed = None,
    relaxation: solving.Relaxation = 0.5,
    max_seconds: MaxSeconds = None,
    max_cost: solving.MaxCost = None,
    quiet: solving.Quiet = False,
) -> None:
    """Estimate the distribution of one component at the horizon. For an earlier time, --set horizon=T."""
    check_destination(out, "--out")
    check_destination(plot, "--plot")
    found = solving.solved(
        solve_law,
        model,
        settings,
        quiet,
        tol=tol,
        key=seed,
        component=component,
        method=method,
        sampler=sampler,
        extrapolate=extrapolate,
        grid=grid,
        tamed=tamed,
        relaxation=relaxation,
        max_seconds=max_seconds,
        max_cost=max_cost,
    )
    try:
        solving.finish(found, _record(found) if as_json else None, plot, model)
    finally:
        if out and jax.process_index() == 0:
            write_atomically(out, _table(found))
    raise typer.Exit(0 if found.converged else 1)
