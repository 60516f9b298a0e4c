"""`jaxmc solve` and `jaxmc law`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

import jaxmc
from jaxmc._cli import options as shared
from jaxmc._cli.options import AsJson, MaxSeconds, ModelName, Plot, Quiet, Seed, Settings, with_flags

if TYPE_CHECKING:
    from jaxmc import Law, Solution

Found = TypeVar("Found", "Solution", "Law")
Tol = Annotated[float, typer.Option(help="The root-mean-square error allowed.")]
Method = Annotated[
    str, typer.Option(help="auto, iterated-mlmc, particles, picard, picard-growing, coupled-mlmc.")
]

_ROWS = 401


def _tuning(
    sampler: Annotated[str, typer.Option(help="auto, random, sobol.")] = "auto",
    extrapolate: Annotated[
        bool, typer.Option(help="Extrapolate in the step where the measured order allows.")
    ] = True,
    grid: Annotated[bool, typer.Option(help="Sum kernels on a grid where one exists.")] = True,
    tamed: Annotated[
        bool | None, typer.Option(help="Limit steps that overshoot. By default, only if needed.")
    ] = None,
    relaxation: Annotated[
        float, typer.Option(help="Picard's share of the new measure. 1 is the paper's.")
    ] = 0.5,
    max_seconds: MaxSeconds = None,
    max_cost: Annotated[
        float | None, typer.Option(help="Return the best estimate within this many particle steps.")
    ] = None,
    quiet: Quiet = False,
) -> dict[str, object]:
    """The flags that both solvers take under the same names."""
    arguments = {name: value for name, value in locals().items() if name != "quiet"}
    return arguments | {"progress": False if quiet else None}


@with_flags(_tuning)
def solve(
    model: ModelName,
    tol: Tol = 1e-3,
    method: Method = "auto",
    seed: Seed = 0,
    settings: Settings = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the solution for jaxmc.load.")
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    **tuning: object,
) -> None:
    """Estimate the expectation of a model's observable at its horizon."""
    from jaxmc._files import entries

    def record(found: "Solution") -> dict[str, object]:
        value, error, *interval = map(entries.nested, (found.value, found.error, *found.interval()))
        return {"value": value, "error": error, "interval": interval}

    arguments = tuning | {"tol": tol, "key": seed, "method": method}
    _answer(
        jaxmc.solve, model, settings, arguments, record if as_json else None, plot, jaxmc.Solution.save, out
    )


@with_flags(_tuning)
def law(
    model: ModelName,
    tol: Tol = 2e-3,
    component: Annotated[int, typer.Option(help="The component of the state, from 0.")] = 0,
    method: Method = "auto",
    seed: Seed = 0,
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save x, cdf and density as CSV.")] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    **tuning: object,
) -> None:
    """Estimate the distribution of one component at the horizon. For an earlier time, --set horizon=T."""
    import numpy as np

    from jaxmc._display.text import QUANTILES
    from jaxmc._files.atomic import write_atomically

    def record(found: "Law") -> dict[str, object]:
        quantiles = dict(zip(map(str, QUANTILES), found.quantile(QUANTILES).tolist(), strict=True))
        return {
            "quantiles": quantiles,
            "error": found.error,
            "component": component,
            "horizon": found.horizon,
        }

    def save(found: "Law", path: Path) -> None:
        x = np.linspace(found.quantile(0.001), found.quantile(0.999), _ROWS)
        rows = (",".join(map(repr, row)) for row in np.stack([x, found.cdf(x), found.density(x)], 1).tolist())
        write_atomically(path, "\n".join(["x,cdf,density", *rows, ""]).encode())

    arguments = tuning | {"tol": tol, "key": seed, "method": method, "component": component}
    _answer(jaxmc.solve_law, model, settings, arguments, record if as_json else None, plot, save, out)


def _answer(
    solver: Callable[..., Found],
    model: str,
    settings: list[str] | None,
    arguments: dict[str, object],
    record: Callable[[Found], dict[str, object]] | None,
    plot: Path | None,
    save: Callable[[Found, Path], None],
    out: Path | None,
) -> None:
    """Solve, then print and save. Of several hosts all draw the figure, but only the first writes."""
    import jax

    shared.check_destination(out, "--out")
    shared.check_destination(plot, "--plot")
    with shared.using_model(model, settings) as built:
        found = solver(built, **arguments)
    writes = jax.process_index() == 0
    try:
        with shared.quietly():
            figure = found.plot(model) if plot else None
        if writes and record:
            facts = {name: getattr(found, name) for name in ("converged", "tol", "cost", "seconds", "notes")}
            ran = {"method": found.plan.method, "sampler": found.plan.sampler}
            typer.echo(json.dumps(record(found) | facts | ran))
            for note in found.notes:
                typer.echo(note, err=True)
        elif writes:
            typer.echo(str(found))
        if writes and plot and figure:
            shared.save_figure(figure, plot)
    finally:
        if writes and out:
            save(found, out)
    raise typer.Exit(0 if found.converged else 1)
