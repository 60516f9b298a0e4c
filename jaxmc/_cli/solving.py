"""What `jaxmc solve` and `jaxmc law` share."""

import contextlib
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

from jaxmc._cli.options import parse_settings, save_figure
from jaxmc._equation.plan import METHODS
from jaxmc._errors import ConvergenceWarning
from jaxmc._files.model_file import find_model

Tol = Annotated[float, typer.Option(help="The root-mean-square error allowed.")]
Method = Annotated[str, typer.Option(help=f"auto, {', '.join(METHODS)}.")]
Sampler = Annotated[str, typer.Option(help="auto, random, sobol.")]
Extrapolate = Annotated[bool, typer.Option(help="Extrapolate in the step where the measured order allows.")]
OnGrid = Annotated[bool, typer.Option(help="Sum kernels on a grid where one exists.")]
Tamed = Annotated[bool | None, typer.Option(help="Limit steps that overshoot. By default, only if needed.")]
Relaxation = Annotated[float, typer.Option(help="Picard's share of the new measure. 1 is the paper's.")]
MaxCost = Annotated[
    float | None, typer.Option(help="Return the best estimate within this many particle steps.")
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


def solved(
    solver: Callable[..., Any], name: str, settings: list[str] | None, quiet: bool, **options: Any
) -> Any:
    """The solver's result for a named model. What the model prints goes to stderr, as the notes do."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("ignore", ConvergenceWarning)
        source = find_model(name)
        model = source.build(parse_settings(settings))
        with source.importing():
            return solver(model, progress=False if quiet else None, **options)


def finish(result: Any, record: dict[str, Any] | None, plot: Path | None, title: str) -> None:
    """Print the result, or its JSON `record`, then save its figure. Of several hosts, only the first does."""
    with contextlib.redirect_stdout(sys.stderr):
        figure = plot and result.plot(title)
    if jax.process_index() == 0:
        shared = ("converged", "tol", "cost", "seconds", "notes")
        if record is not None:
            ran = {"method": result.plan.method, "sampler": result.plan.sampler}
            typer.echo(json.dumps(record | {name: getattr(result, name) for name in shared} | ran))
            for note in result.notes:
                typer.echo(note, err=True)
        else:
            typer.echo(repr(result))
        if plot:
            save_figure(figure, plot)
