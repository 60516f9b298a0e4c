"""`jaxmc solve` and `jaxmc law`."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

import jaxmc
from jaxmc._cli import options as shared
from jaxmc._cli.options import AsJson, MaxSeconds, ModelName, Plot, Quiet, Seed, Settings, with_flags
from jaxmc._errors import ModelError

if TYPE_CHECKING:
    from jaxmc import Law, Solution

Found = TypeVar("Found", "Solution", "Law")
Observed = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="A function in the model's file, to take as the observable."),
]
Method = Annotated[
    str,
    typer.Option(help="auto, iterated-mlmc, particles, picard, picard-growing, coupled-mlmc, fokker-planck."),
]


def _tuning(
    sampler: Annotated[str, typer.Option(help="auto, random, sobol, sorted.")] = "auto",
    scheme: Annotated[str, typer.Option(help="auto, euler, second-order.")] = "auto",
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


def _parse_times(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        first, last, count = text.split(":")
        if not 1 < int(count) <= 10**6:
            raise ValueError
        return [float(first) + (float(last) - float(first)) * i / (int(count) - 1) for i in range(int(count))]
    except ValueError:
        raise ModelError(f"--times takes a list such as 0.5,1,2 or FIRST:LAST:COUNT, not {text!r}.") from None


def _plain(value: object) -> object:
    """What JSON can hold. A complex entry has a real and an imaginary part, and infinity is text."""
    import numpy as np

    if isinstance(value, dict):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain({"real": value.real, "imag": value.imag} if np.iscomplexobj(value) else value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


@with_flags(_tuning)
def solve(
    model: ModelName,
    tol: Annotated[
        float | None,
        typer.Option(help="The root-mean-square error allowed.", show_default="0.001 unless --rtol"),
    ] = None,
    rtol: Annotated[float | None, typer.Option(help="The error allowed as a share of each entry.")] = None,
    observable: Observed = None,
    statistic: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A function of the expectation: abs, or one in the model's file."),
    ] = None,
    times: Annotated[
        str | None, typer.Option(metavar="LIST", help="Hold the path at 0.5,1,2 or at FIRST:LAST:COUNT.")
    ] = None,
    method: Method = "auto",
    seed: Seed = 0,
    settings: Settings = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the solution for jaxmc.load, or its path as .csv."),
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    **tuning: object,
) -> None:
    """Estimate the expectation of a model's observable. For the stationary state, --set horizon=inf."""

    def record(found: "Solution") -> dict[str, object]:
        names = ("value", "error", *("times", "path", "path_error") * bool(times), *("rtol",) * bool(rtol))
        return {name: getattr(found, name) for name in names} | {"interval": found.interval()}

    arguments = tuning | {"tol": 1e-3 if tol is None and rtol is None else tol, "rtol": rtol, "key": seed}
    arguments |= {"method": method, "observable": observable, "statistic": statistic}
    arguments["times"] = None if times is None else _parse_times(times)
    _answer(
        jaxmc.solve, model, settings, arguments, record if as_json else None, plot, jaxmc.Solution.save, out
    )


@with_flags(_tuning)
def law(
    model: ModelName,
    tol: Annotated[float, typer.Option(help="The root-mean-square error allowed.")] = 2e-3,
    observable: Observed = None,
    component: Annotated[int, typer.Option(help="The component of the state, from 0.")] = 0,
    method: Method = "auto",
    seed: Seed = 0,
    settings: Settings = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save x, cdf and density as CSV; or as .json, for jaxmc.load."),
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    **tuning: object,
) -> None:
    """Estimate the distribution of one component at the horizon. For another time, --set horizon=T or inf."""
    from jaxmc._io.display.text import QUANTILES
    from jaxmc._io.files.result_file import write_law

    def record(found: "Law") -> dict[str, object]:
        quantiles = dict(zip(map(str, QUANTILES), found.quantile(QUANTILES).tolist(), strict=True))
        return {
            "quantiles": quantiles,
            "error": found.error,
            "component": found.component,
            "horizon": found.horizon,
        }

    def save(found: "Law", path: Path) -> None:
        write_law(path, found, as_table=path.suffix.lower() != ".json")

    arguments = tuning | {"tol": tol, "key": seed, "method": method, "component": component}
    arguments["observable"] = observable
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
    functions = {role: arguments[role] for role in ("observable", "statistic") if arguments.get(role)}
    with shared.using_model(model, settings, functions) as built:
        found = solver(built, **arguments | functions)
    writes = jax.process_index() == 0
    try:
        with shared.quietly():
            figure = found.plot(model) if plot else None
        if writes and record:
            facts = {name: getattr(found, name) for name in ("converged", "tol", "cost", "seconds", "notes")}
            ran = {"method": found.method, "sampler": found.plan.sampler, "scheme": found.plan.scheme}
            typer.echo(json.dumps(_plain(record(found) | facts | ran)))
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
