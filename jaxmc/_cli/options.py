"""Arguments that several commands share."""

import contextlib
import functools
import inspect
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxmc._errors import ConvergenceWarning, ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxmc import Model

Command = Callable[..., None]
ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A name from `jaxmc models`, or file.py:name.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. Repeat it for several."),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Save a figure: .png, .svg or .pdf.")]
MaxSeconds = Annotated[float | None, typer.Option(help="Return the best estimate after about this long.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]

_IMAGE_KINDS = ("png", "svg", "pdf")


def with_flags(reader: Callable[..., dict[str, object] | None]) -> Callable[[Command], Command]:
    """Add the flags of `reader` after a command's own. What it returns goes to the command's `**`."""
    flags = inspect.signature(reader).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def extended(**arguments: object) -> None:
            read = reader(**{name: arguments.pop(name) for name in flags})
            command(**arguments, **read or {})

        own = [one for one in inspect.signature(command).parameters.values() if one.kind != one.VAR_KEYWORD]
        extended.__signature__ = inspect.Signature([*own, *flags.values()])  # type: ignore[attr-defined]
        extended.__annotations__ = command.__annotations__ | reader.__annotations__
        return extended

    return decorate


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A result lists its own warnings, and what a model prints must not spoil the JSON."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


@contextlib.contextmanager
def using_model(name: str, settings: list[str] | None, functions: dict | None = None) -> Iterator["Model"]:
    """The named model with the values of `--set`, for as long as its functions may be traced.

    Each name among the values of `functions` is replaced by the function of that name in the model's file.
    """
    from jaxmc._io.files.model_file import find_model

    with quietly():
        source = find_model(name)
        model = source.build(_parse_settings(settings))
        if functions:
            functions.update({role: source.function(given, role) for role, given in functions.items()})
        with source.importing():
            yield model


def _value(text: str) -> object:
    for reader in (json.loads, float):
        try:
            return reader(text.lower() if text in ("True", "False") else text)
        except ValueError:
            continue
    return text


def _parse_settings(settings: list[str] | None) -> dict[str, object]:
    """The values of `--set`: numbers, true, false, [arrays] or text."""
    parsed = {}
    for setting in settings or ():
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals and text):
            raise ModelError(f"--set takes NAME=VALUE, such as --set noise=0.5, not {setting!r}.")
        parsed[name] = _value(text)
    return parsed


def check_destination(path: Path | None, flag: str) -> None:
    """Refuse a file that cannot be written, before the work that would be lost."""
    if path is None:
        return
    if path.is_dir():
        raise ModelError(f"{flag} names the folder {path}. Give a file name.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ModelError(
            f"{flag}: the folder {path.parent} is missing or read-only. Create it, or name another."
        )
    if flag == "--plot" and path.suffix[1:].lower() not in _IMAGE_KINDS:
        raise ModelError(f"--plot needs a file name that ends in .png, .svg or .pdf, not {path.name!r}.")


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that the file's name ends in."""
    from jaxmc._io.display.figures import image_bytes
    from jaxmc._io.files.atomic import write_atomically

    write_atomically(path, image_bytes(figure, path.suffix[1:].lower()))
