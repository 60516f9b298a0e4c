"""`jaxmc solve`."""

from pathlib import Path
from typing import Annotated

import jax
import typer

from jaxmc._api import solve as api
from jaxmc._cli import solving
from jaxmc._cli.options import AsJson, MaxSeconds, ModelName, Plot, Seed, Settings, check_destination


def solve(
    model: ModelName,
    tol: solving.Tol = 1e-3,
    method: solving.Method = "auto",
    seed: Seed = 0,
    settings: Settings = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the solution for jaxmc.load.")
    ] = None,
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
    """Estimate the expectation of a model's observable at its horizon."""
    check_destination(out, "--out")
    check_destination(plot, "--plot")
    solution = solving.solved(
        api.solve,
        model,
        settings,
        quiet,
        tol=tol,
        key=seed,
        method=method,
        sampler=sampler,
        extrapolate=extrapolate,
        grid=grid,
        tamed=tamed,
        relaxation=relaxation,
        max_seconds=max_seconds,
        max_cost=max_cost,
    )
    record = None
    if as_json:
        interval = [end.tolist() for end in solution.interval()]
        record = {"value": solution.value.tolist(), "error": solution.error.tolist(), "interval": interval}
    try:
        solving.finish(solution, record, plot, model)
    finally:
        if out and jax.process_index() == 0:
            solution.save(out)
    raise typer.Exit(0 if solution.converged else 1)
