"""The output folder: its lock, its stored cells and the files made from them."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from pydantic import ValidationError

from jaxmc._errors import ModelError
from jaxmc._io.files.atomic import PARTIAL_FILES, write_atomically
from jaxmc._study.lock import exclusive
from jaxmc._study.record import Index, Record

RESULTS, EXPONENTS, REPORT, FIGURES = "results.csv", "exponents.csv", "report.html", "figures"
_INDEX = "study.index"
FIGURE_MARK = "jaxmc run"
"""Written into each figure, so that old ones can be removed without touching a user's own."""


class Folder:
    """Only the process that holds `locked` writes here."""

    def __init__(self, path: Path) -> None:
        self.path, self.cells = path, path / "cells"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out."""
        try:
            self.cells.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise ModelError(
                f"{self.path} cannot be a folder: a file is in its way. Choose another --out."
            ) from None
        with exclusive(self.cells):
            for part in (".", "cells", FIGURES):
                for leftover in (self.path / part).glob(PARTIAL_FILES):
                    leftover.unlink()
            yield

    def read(self) -> dict[str, Record]:
        """The stored cells by fingerprint, oldest first, without those that are damaged or too new."""
        records = {}
        paths = sorted(self.cells.glob("*.json"), key=lambda path: (path.stat().st_mtime_ns, path))
        for path in paths:
            with contextlib.suppress(ValidationError):
                if (record := Record.model_validate_json(path.read_bytes())).fingerprint == path.stem:
                    records[path.stem] = record
        if unread := len(paths) - len(records):
            reason = "damaged, or from a newer jaxmc"
            print(f"Ignoring {unread:,} of the files in {self.cells}: {reason}.", file=sys.stderr)
        return records

    def store(self, record: Record) -> None:
        text = record.model_dump_json(indent=1, exclude_unset=True)
        write_atomically(self.cells / f"{record.fingerprint}.json", text.encode() + b"\n")

    def read_index(self) -> Index:
        """An empty one if the folder has none that can be read, as those of release 0.1.0 have not."""
        try:
            return Index.model_validate_json((self.cells / _INDEX).read_bytes())
        except (FileNotFoundError, ValidationError):
            return Index(title=self.path.resolve().name)

    def store_index(self, index: Index) -> None:
        write_atomically(self.cells / _INDEX, index.model_dump_json().encode() + b"\n")

    def withdraw(self) -> None:
        """Remove the tables, figures and report, so that none outlives the study that it describes."""
        for name in (RESULTS, EXPONENTS, REPORT):
            (self.path / name).unlink(missing_ok=True)
        for figure in (self.path / FIGURES).glob("*.png"):
            if b"Software\0" + FIGURE_MARK.encode() in figure.read_bytes():
                figure.unlink()

    def publish(self, name: str, data: bytes) -> None:
        (self.path / name).parent.mkdir(exist_ok=True)
        write_atomically(self.path / name, data)
