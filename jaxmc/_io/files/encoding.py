"""Text files as editors and spreadsheets really save and read them."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path

from jaxmc._errors import ModelError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a]")


def read_text(path: Path, *, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with line feeds as newlines and no byte-order mark.

    Reads UTF-8 and UTF-16, with or without a mark, and Windows-1252. Raises `ModelError` for a file that
    is missing, unreadable, too large or not text.
    """
    data = _read_bytes(path, limit)
    for encoding in _likely_encodings(data):
        try:
            # DOS tools end a file with Ctrl-Z.
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        if not _CONTROL_CHARACTER.search(text):
            return re.sub(r"\r+\n?", lambda end: "\n" if end[0][-1] == "\n" else "\n" * len(end[0]), text)
    raise ModelError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as plain UTF-8 text.")


def _field(value: object) -> object:
    if isinstance(value, str):
        # A spreadsheet runs text that starts like a formula.
        text = " ".join(value.split())
        return "'" + text if text.startswith(("=", "+", "-", "@")) else text
    return json.dumps(value) if isinstance(value, bool | list) else value


def csv_bytes(rows: Iterable[Iterable[object]]) -> bytes:
    """A table in which a user's text stays text."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_field, row) for row in rows)
    return text.getvalue().encode()


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise ModelError(f"{path} does not exist.") from None
    except OSError as error:
        reason = "it is a folder, not a file" if path.is_dir() else error.strerror
        raise ModelError(f"Cannot read {path}: {reason}.") from None
    if len(data) > limit:
        raise ModelError(f"{path} is too large: the limit is {limit:,} bytes.")
    return data


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    # Unmarked UTF-16 shows as a zero beside each digit, space and newline, always on the same side.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) / 8:
        return ("UTF-16-BE" if even > odd else "UTF-16-LE",)
    return ("UTF-8", "Windows-1252")
