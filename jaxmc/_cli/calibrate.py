"""`jaxmc calibrate`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxmc
from jaxmc._cli import options as shared
from jaxmc._cli.options import AsJson, MaxSeconds, ModelName, Plot, Seed, Settings
from jaxmc._errors import ModelError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_MOST_SHOWN = 8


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
    from jaxmc._io.files.entries import labels_of
    from jaxmc._io.files.table import read_observations

    shared.check_destination(plot, "--plot")
    names, limits = _parse_names(fit), _parse_bounds(bounds or [])
    table = read_observations(data, decimal=decimal)
    given = {name: value for name, value in (("tol", tol), ("max_seconds", max_seconds)) if value is not None}
    with shared.using_model(model, settings) as start:
        labels = labels_of(start)
        try:
            table = table.arranged(labels)
        except ModelError as error:
            raise ModelError(f"{data} {error}") from None
        if len(labels) > 1:
            pairs = [
                f"{name!r} as E[{label}]" for name, label in zip(table.names, labels, strict=True) if name
            ]
            typer.echo(
                f"Reading {', '.join(pairs[:_MOST_SHOWN])}{', …' * (len(pairs) > _MOST_SHOWN)}.", err=True
            )
        result = jaxmc.calibrate(
            start,
            None,
            table.times,
            table.values,
            fit=names,
            key=seed,
            errors=table.errors,
            bounds=limits,
            **given,  # type: ignore[arg-type]
        )
    typer.echo(json.dumps(_record(result), allow_nan=False) if as_json else str(result))
    if plot:
        shared.save_figure(result.plot(table.names), plot)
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


def _plain(values: "ArrayLike") -> object:
    """Numbers as JSON holds them, with null for what is not finite."""
    import numpy as np

    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _record(result: "jaxmc.Calibration") -> dict[str, object]:
    by_name = {"params": result.values, "errors": result.errors, "numerical_errors": result.numerical_errors}
    return {
        **{field: {name: _plain(one) for name, one in named.items()} for field, named in by_name.items()},
        "converged": result.converged,
        "losses": _plain(result.losses),
        "notes": list(result.notes),
    }
