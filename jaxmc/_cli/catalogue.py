"""`jaxmc models`."""

import inspect
from typing import Annotated

import typer

import jaxmc


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Describe only this one, in full.")
    ] = None,
) -> None:
    """List the catalogue's models, with their equations and parameters."""
    from jaxmc._io.files.model_file import catalogue_name

    for one in jaxmc.models.__all__ if name is None else [catalogue_name(name)]:
        function = getattr(jaxmc.models, one)
        defaults = (f"{p.name}={p.default}" for p in inspect.signature(function).parameters.values())
        description = inspect.getdoc(function) or ""
        lines = [line for line in description.splitlines()[: None if name else 1] if line]
        typer.echo("\n    ".join([one, *lines, f"Parameters: {', '.join(defaults)}"]))
