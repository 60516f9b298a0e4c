"""Arguments that several commands share."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmc._errors import ModelError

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

_IMAGE_KINDS = ("png", "svg", "pdf")


def _value(text: str) -> Any:
    for reader in (json.loads, float):
        try:
            return reader(text.lower() if text in ("True", "False") else text)
        except ValueError:
            continue
    return text


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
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


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure in the format that the file's name ends in."""
    from jaxmc._display.figures import image_bytes
    from jaxmc._files.atomic import write_atomically

    write_atomically(path, image_bytes(figure, path.suffix[1:].lower()))
