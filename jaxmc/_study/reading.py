"""Reading a study file, and saying where it is wrong."""

import dataclasses
import difflib
import math
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from jaxmc._errors import ModelError
from jaxmc._io.files.encoding import read_text
from jaxmc._study.schema import ANY_METHOD, MOST_CELLS, Entry, Study

_LARGEST_FILE = 1_000_000
_MOST_VARIANTS = 10_000
_MOST_FAULTS = 8


@dataclasses.dataclass(frozen=True)
class StudyFile:
    """A valid study, and the text that it was read from."""

    path: Path
    text: str
    study: Study

    def fault(self, keys: Sequence[str | int], message: str) -> ModelError:
        """An error at the place that `keys` lead to."""
        return ModelError(f"{_place(self.path, self.text, keys)}: {message}")


def read_study(path: Path) -> StudyFile:
    """The study in a file, or a `ModelError` with the place of each fault."""
    text = read_text(path, limit=_LARGEST_FILE)
    try:
        file = StudyFile(path, text, Study.model_validate(tomllib.loads(text)))
    except tomllib.TOMLDecodeError as error:
        raise ModelError(f"{path} is not valid TOML: {error}. {_syntax_fix(text, str(error))}") from None
    except RecursionError:
        raise ModelError(f"{path} nests its lists or tables too deeply to be a study.") from None
    except ValidationError as error:
        # A misspelt key also makes the right one missing, so it goes first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")[:_MOST_FAULTS]
        lines = [f"{_place(path, text, fault['loc'])}: {_explain(fault)}" for fault in faults]
        raise ModelError("\n".join(lines)) from None
    _check_grid(file)
    return file


def _syntax_fix(text: str, error: str) -> str:
    number = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if "\\" in line:
        return "Write a path with / or in 'single quotes'."
    if unusual := re.search("[“”‘’−–\xa0\u200b]", line):
        return f"That line holds {unusual[0]!r}, as word processors write. Type it again in a plain editor."
    return (
        'Write strings in "quotes", numbers as 0.5 or 1e-3, true and false in lower case, and each key once.'
    )


def _explain(fault: ErrorDetails) -> str:
    keys, kind = fault["loc"], fault["type"]
    if kind == "extra_forbidden":
        key, known = str(keys[-1]), (Study if len(keys) == 1 else Entry).model_fields
        # An abbreviation, such as tols or params, looks too little like its word to be found as a typo.
        near = [name for name in known if name.startswith(key.lower().rstrip("s") or key)]
        near += difflib.get_close_matches(key.lower(), known, n=1)
        guess = f" Did you mean {near[0]!r}?" if near else ""
        return f"Unknown key {key!r}.{guess} The choices are: {', '.join(known)}."
    if kind in ("missing", "too_short"):
        return 'This is required. Each model is a [[models]] table with a line such as model = "kuramoto".'
    if kind == "value_error":
        return str(fault["ctx"]["error"])
    wanted = "Input should be a table" if kind in ("dict_type", "model_type") else fault["msg"]
    return f"{wanted.replace('Input', 'It')}, not {fault['input']!r:.60}."


def _place(path: Path, text: str, keys: Sequence[str | int]) -> str:
    """As in `study.toml, line 9, model 2, seeds`. The parser keeps no lines, so this searches for it."""
    lines = text.split("\n")
    headers = [n for n, line in enumerate(lines) if re.match(r"\s*\[\[\s*models\s*\]\]", line)]
    start, found, entry = 0, None, ""
    if len(keys) > 1 and keys[0] == "models" and isinstance(keys[1], int):
        entry = f"model {keys[1] + 1}"
        if keys[1] < len(headers):
            start = found = headers[keys[1]]
        keys = keys[2:]
    stop = next((header for header in headers if header > start), len(lines) - 1) + 1
    names = [key for key in keys if isinstance(key, str) and key != ANY_METHOD]
    for name in names:
        assignment = re.compile(rf"""^[^#]*(?<![\w-]){re.escape(name)}["']?\s*[=.\]]""")
        found = next((n for n in range(found or start, stop) if assignment.match(lines[n])), found)
    parts = (str(path), "" if found is None else f"line {found + 1}", entry, ".".join(names))
    return ", ".join(filter(None, parts))


def _check_grid(file: StudyFile) -> None:
    """Count the cells without listing them, so that an absurd grid costs nothing."""
    cells = variants = 0
    for index, entry in enumerate(file.study.models):
        if both := entry.parameters.keys() & entry.sweep.keys():
            raise file.fault(("models", index, "sweep", min(both)), "It is also in parameters. Remove one.")
        combinations = math.prod(map(len, entry.sweep.values()))
        variants += combinations
        for method in file.study.methods_of(entry):
            axes = file.study.axes(entry, method)
            if not axes["tol"]:
                message = f"There is no tolerance for the method {method!r}. Add, say, tolerances = [0.01]."
                raise file.fault(("models", index, "tolerances"), message)
            cells += combinations * math.prod(map(len, axes.values()))
    for count, most, what in ((cells, MOST_CELLS, "cells"), (variants, _MOST_VARIANTS, "sets of parameters")):
        if count > most:
            size = f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"
            raise file.fault((), f"The grid has {size} {what}; the limit is {most:,}. Shorten its lists.")
