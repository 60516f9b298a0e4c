"""Reading observed expectations from a table as people really save it."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._io.files.encoding import read_text
from jaxmc._io.files.entries import match_columns
from jaxmc._io.files.table_columns import Columns, assign_columns, plain_name
from jaxmc._io.files.table_numbers import Cell, is_missing, read_numbers
from jaxmc._io.files.table_rows import Table, split_table

SIZE_LIMIT = 2_000_000
"""The largest data file, in bytes."""


@dataclasses.dataclass(frozen=True, eq=False)
class ObservedTable:
    """The n rows of a data file in order of time, and its k columns of values in the file's order."""

    times: np.ndarray
    """Shape (n,)."""
    values: np.ndarray
    """Shape (n, k), with NaN for what is missing."""
    errors: np.ndarray | None
    """Standard errors of shape (n, k), NaN exactly where `values` is, or None if the file has none."""
    names: tuple[str, ...]
    """The k names in lower case, with single spaces between their words."""

    def arranged(self, labels: Sequence[str]) -> "ObservedTable":
        """The table with a column for each label, in their order. One that the file lacks is empty."""
        places = match_columns(self.names, labels)
        order = [places.index(entry) if entry in places else -1 for entry in range(len(labels))]

        def pick(columns: np.ndarray) -> np.ndarray:
            return np.pad(columns, ((0, 0), (0, 1)), constant_values=np.nan)[:, order]

        names = tuple((*self.names, "")[column] for column in order)
        return ObservedTable(
            self.times, pick(self.values), None if self.errors is None else pick(self.errors), names
        )


def read_observations(path: str | os.PathLike[str], *, decimal: str | None = None) -> ObservedTable:
    """Read a table with a time column, columns of values and, optionally, their standard errors.

    `decimal` is "." or ","; by default the numbers must show which it is. A file that cannot be read in
    exactly one way raises `ModelError` with the row and the cause.
    """
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    text = read_text(Path(path), limit=SIZE_LIMIT)
    try:
        return _observations(split_table(text), decimal)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _observations(table: Table, decimal: str | None) -> ObservedTable:
    columns, names = _columns(table), table.header.cells
    positions = [columns.time, *columns.values, *columns.errors]
    cells = [Cell(row.number, names[index], row.cells[index]) for row in table.rows for index in positions]
    numbers = np.reshape(read_numbers(cells, decimal, table.separator), (len(table.rows), len(positions)))
    first_error = 1 + len(columns.values)
    times, values, errors = np.split(numbers, [1, first_error], axis=1)
    present = ~np.isnan(values)

    def refuse(wrong: np.ndarray, first_column: int, rule: str) -> None:
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise ModelError(f"{cells[row * len(positions) + first_column + column]}, but {rule}")

    refuse(np.isnan(times) & present.any(axis=1, keepdims=True), 0, "a row with values needs a time.")
    refuse(times < 0, 0, "time starts at 0.")
    if not present.any():
        raise ModelError(f"every value below the header in row {table.header.number} is missing.")
    has_errors = not np.isnan(errors).all()
    if has_errors:
        rule = "a value needs a positive standard error. Give one, or leave the value empty too."
        refuse(present & ~(errors > 0), first_error, rule)
    # NaN sorts last, so this drops the rows that hold nothing but a note.
    order = np.argsort(times[:, 0], kind="stable")[: np.count_nonzero(~np.isnan(times))]
    return ObservedTable(
        times[order, 0],
        values[order],
        np.where(present, errors, np.nan)[order] if has_errors else None,
        tuple(plain_name(names[index]) for index in columns.values),
    )


def _columns(table: Table) -> Columns:
    names = table.header.cells
    ignored = {
        index
        for index, name in enumerate(names)
        if _holds_no_data(index, name, [row.cells[index] for row in table.rows])
    }
    try:
        return assign_columns(names, ignored)
    except ModelError as error:
        raise ModelError(f"the header in row {table.header.number} {error}") from None


def _holds_no_data(index: int, name: str, cells: list[str]) -> bool:
    """Whether a column is a spacer, notes in words, or the row numbers that pandas and R write."""
    filled = [cell for cell in cells if not is_missing(cell)]
    if not filled:
        # A named column keeps its place, because values are matched to the observable by position.
        return not name
    if index == 0 and not name and all(cell.isdecimal() for cell in cells):
        return len(set(cells)) == len(cells)
    return all(cell[0].isalpha() and cell.casefold() not in ("inf", "infinity") for cell in filled)
