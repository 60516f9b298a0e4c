"""`jaxmc models`."""

import inspect
from typing import Annotated

import typer

from jaxmc import models as catalogue
from jaxmc._equation.values import one_of


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Describe only this one, in full.")
    ] = None,
) -> None:
    """List the catalogue's models, with their equations and parameters."""
    for one in catalogue.__all__ if name is None else [one_of(name, catalogue.__all__, "model")]:
        function = getattr(catalogue, one)
        defaults = (f"{p.name}={p.default}" for p in inspect.signature(function).parameters.values())
        description = inspect.getdoc(function) or ""
        lines = [line for line in description.splitlines()[: None if name else 1] if line]
        typer.echo("\n    ".join([one, *lines, f"Parameters: {', '.join(defaults)}"]))
