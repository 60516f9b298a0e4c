"""Finding the separator, the header and the data rows in the text of a table."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxmc._errors import ModelError
from jaxmc._io.files.table_columns import time_columns
from jaxmc._io.files.table_numbers import is_missing, readings

# The comma comes last: tables with the other separators hold commas too, in numbers and in names.
_SEPARATORS = "\t;,"
_DECLARED_SEPARATOR = re.compile(r'\s*"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_COMMENT = re.compile(r"#([\s\d]|$)|```")
_UNIT = re.compile(r"\(\D.*\)|\[.*\]|")
_SWALLOWED_ROW = re.compile(r"\n.*\d.*[,;\t]|\n.*[,;\t].*\d")


class Row(NamedTuple):
    """The trimmed cells of a row, and the line of the file on which it starts."""

    number: int
    cells: list[str]


class Table(NamedTuple):
    """A header and data rows, all of one length."""

    separator: str
    header: Row
    rows: list[Row]


def split_table(text: str) -> Table:
    """The table in `text`, without titles, comments, empty rows and a row of units."""
    separator, header = _find_header(text)
    rows = [
        row
        for row in _rows(text, separator)
        if row.number > header.number and not _COMMENT.match(row.cells[0])
    ]
    if rows and all(_UNIT.fullmatch(cell) for cell in rows[0].cells):
        del rows[0]
    if not rows:
        raise ModelError(f"there is no data below the header in row {header.number}.")
    width = max(index for index, name in enumerate(header.cells, 1) if name)
    header = Row(header.number, header.cells[:width])
    return Table(separator, header, [_fitted(row, header, separator) for row in rows])


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if not all(map(is_missing, cells)):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error:
        raise ModelError(f"row {number} has an overlong cell. Look for a quote that is not closed.") from None


def _find_header(text: str) -> tuple[str, Row]:
    """The last row to name a time column before a time appears in it: a title may mention time too."""
    if not text.strip():
        raise ModelError("the file is empty.")
    declared = _DECLARED_SEPARATOR.match(text)
    without_data = None
    for separator in declared[1].replace('"', ",") if declared else _SEPARATORS:
        header, column = None, 0
        for row in _rows(text, separator):
            if header and len(row.cells) > max(column, 1) and readings(row.cells[column]):
                return separator, header
            if sum(map(bool, row.cells)) > 1 and (columns := time_columns(row.cells)):
                header, column = row, columns[0]
                without_data = separator, header
    if without_data:
        return without_data
    raise ModelError(
        "no row is a header. Above the numbers, name one column 'time' or 't' and at least one column of "
        "values, separated by commas, semicolons or tabs."
    )


def _fitted(row: Row, header: Row, separator: str) -> Row:
    width = len(header.cells)
    if any(_SWALLOWED_ROW.search(cell) for cell in row.cells):
        raise ModelError(f"row {row.number} opens a quote that runs over the rows below it. Close the quote.")
    if len(row.cells) < width:
        fix = "Keep the separators of empty cells, and put notes above the header."
    elif not any(row.cells[width:]):
        return Row(row.number, row.cells[:width])
    elif separator == ",":
        fix = "Name every column. If numbers hold commas, quote them or separate the cells with semicolons."
    else:
        fix = "Name every column."
    count = len(row.cells)
    raise ModelError(
        f"row {row.number} has {count} cell{'s' * (count > 1)}, "
        f"but the header in row {header.number} has {width}. {fix}"
    )
