"""Numbers as people and spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxmc._errors import ModelError

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "missing", *"-–—.?"}
_MINUS_SIGNS = str.maketrans("−–", "--")
_OTHER_MARK = {".": ",", ",": "."}
_SYNTAX = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}(?P<group>[{other} '’\u00a0\u2009\u202f])\d{{3}}"
        rf"((?P=group)\d{{3}})*)([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}


class Cell(NamedTuple):
    """The text of a cell and where it stands."""

    row: int
    column: str
    text: str

    def __str__(self) -> str:
        shown = self.text if len(self.text) <= 40 else self.text[:40] + "…"
        return f"row {self.row} has {repr(shown) if shown else 'nothing'} in column {self.column!r}"


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that makes it a number."""
    text = text.translate(_MINUS_SIGNS)
    return {
        mark: float((text.replace(match["group"], "") if match["group"] else text).replace(mark, "."))
        for mark, syntax in _SYNTAX.items()
        if (match := syntax.fullmatch(text))
    }


def read_numbers(cells: Sequence[Cell], decimal: str | None, separator: str) -> list[float]:
    """The value of each cell, or NaN if it is missing, under one decimal mark for them all."""
    options = [_options(cell) for cell in cells]
    mark = decimal or _decimal_mark(cells, options, separator)
    for cell, values in zip(cells, options, strict=True):
        if mark not in values:
            raise ModelError(f"{cell}, which is not a number with the decimal mark {mark!r}.")
        if math.isinf(values[mark]):
            raise ModelError(f"{cell}, which is too large a number.")
    return [values[mark] for values in options]


def _options(cell: Cell) -> dict[str, float]:
    if is_missing(cell.text):
        return dict.fromkeys(_SYNTAX, math.nan)
    if values := readings(cell.text):
        return values
    raise ModelError(
        f"{cell}, which is not a finite number. Write a plain number such as -1.5e-3, or leave a missing "
        "value empty. Units and notes belong in the header or above it."
    )


def _decimal_mark(cells: Sequence[Cell], options: Sequence[dict[str, float]], separator: str) -> str:
    """The mark that the cells prove, where 1,234 and 1.234 prove nothing."""
    proofs: dict[str, Cell] = {}
    doubtful: list[Cell] = []
    has_thousands = False
    for cell, values in zip(cells, options, strict=True):
        if len(values) == 1:
            (mark,) = values
            proofs.setdefault(mark, cell)
            has_thousands |= _OTHER_MARK[mark] in cell.text
        elif abs(values["."] - values[","]) > 0:
            doubtful.append(cell)
    if len(proofs) == 2:
        raise ModelError(f"{proofs['.']}, but {proofs[',']}. Use one decimal mark throughout.")
    known = next(iter(proofs), "." if separator == "," else None)
    for cell in doubtful:
        # Among decimal commas, 1.234 may as well be a slip of the hand, unless others group thousands too.
        if known is None or (known not in cell.text and not has_thousands):
            low, high = sorted(readings(cell.text).values(), key=abs)
            raise ModelError(
                f"{cell}, which could be {low:g} or {high:g}. Say whether the decimal mark is '.' or ',' "
                "with --decimal."
            )
    return known or "."
