"""`jaxmc calibrate`."""

import contextlib
import json
import math
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxmc._cli.options import (
    AsJson,
    MaxSeconds,
    ModelName,
    Plot,
    Seed,
    Settings,
    check_destination,
    parse_settings,
    save_figure,
)
from jaxmc._errors import ConvergenceWarning, ModelError

if TYPE_CHECKING:
    from jaxmc._api.calibrate import Calibration
    from jaxmc._equation.model import Model
    from jaxmc._files.table import ObservedTable


def calibrate(
    model: ModelName,
    data: Annotated[
        Path,
        typer.Argument(
            metavar="DATA.csv", help="A time column, and a column for each entry of the model's observable."
        ),
    ],
    fit: Annotated[
        list[str],
        typer.Option(
            metavar="A,B", help="The parameters to fit. They start from the model's, or from --set."
        ),
    ],
    settings: Settings = None,
    bounds: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH",
            help="Limit a parameter; noise=0: keeps it positive. Repeat it for several.",
        ),
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="The data's decimal mark, . or , if it is ambiguous.")
    ] = None,
    tol: Annotated[
        float | None,
        typer.Option(help="The numerical error allowed, as a share of each parameter.", show_default="0.005"),
    ] = None,
    seed: Seed = 0,
    max_seconds: MaxSeconds = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Fit a model's parameters to expectations observed over time."""
    from jaxmc._api import calibrate as api
    from jaxmc._files.model_file import load_model
    from jaxmc._files.table import read_observations

    check_destination(plot, "--plot")
    names, limits = _parse_names(fit), _parse_bounds(bounds or [])
    table = read_observations(data, decimal=decimal)
    options: dict[str, Any] = {"tol": tol, "max_seconds": max_seconds}
    # The result lists its own warnings, and a model's prints must not spoil the JSON.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("ignore", ConvergenceWarning)
        start = load_model(model, parse_settings(settings))
        _match_columns(start, table, data)
        result = api.calibrate(
            start,
            None,
            table.times,
            table.values,
            fit=names,
            key=seed,
            errors=table.errors,
            bounds=limits,
            **{name: value for name, value in options.items() if value is not None},
        )
    typer.echo(json.dumps(_record(result), allow_nan=False) if as_json else repr(result))
    if plot:
        save_figure(result.plot(table.names), plot)
    if not result.converged:
        raise typer.Exit(1)


def _parse_names(lists: list[str]) -> list[str]:
    names = [name for text in lists for name in map(str.strip, text.split(",")) if name]
    if not names:
        raise ModelError("--fit takes the names of parameters, such as --fit coupling,noise.")
    return names


def _parse_bounds(bounds: list[str]) -> dict[str, tuple[float | None, float | None]]:
    parsed = {}
    for bound in bounds:
        try:
            name, interval = bound.split("=")
            low, high = (float(end) if end.strip() else None for end in interval.split(":"))
        except ValueError:
            raise ModelError(
                f"--bounds takes NAME=LOW:HIGH, such as noise=0.1:2 or, with an open end, noise=0:, "
                f"not {bound!r}."
            ) from None
        parsed[name.strip()] = (low, high)
    return parsed


def _match_columns(model: "Model", table: "ObservedTable", path: Path) -> None:
    """Columns are matched by position, which their names cannot confirm, so the match is shown."""
    from jaxmc._solver.problem import Problem

    width, count = math.prod(Problem.of(model, None, 0).traits.output), len(table.names)
    if width != count:
        shown = ", ".join(table.names[:8]) + ", …" * (count > 8)
        raise ModelError(
            f"{path} has {count} column{'s' * (count > 1)} of values ({shown}), but the model's observable "
            f"returns {width} number{'s' * (width > 1)}. Give one column for each, in the observable's "
            "order; leave the cells of one that was not observed empty."
        )
    if count > 1:
        pairs = (f"{name!r} as observable[{index}]" for index, name in enumerate(table.names[:8]))
        typer.echo(f"Reading {', '.join(pairs)}{', …' * (count > 8)}.", err=True)


def _plain(values: Any) -> Any:
    """Numbers as JSON holds them, with null for what is not finite."""
    import numpy as np

    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _record(result: "Calibration") -> dict[str, Any]:
    by_name = {"params": result.values, "errors": result.errors, "numerical_errors": result.numerical_errors}
    return {
        **{field: {name: _plain(one) for name, one in named.items()} for field, named in by_name.items()},
        "converged": result.converged,
        "losses": _plain(result.losses),
        "notes": list(result.notes),
    }
