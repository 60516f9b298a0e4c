"""The output folder: its lock, its stored cells and the files made from them."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock
from pydantic import ValidationError

from jaxmc._errors import ModelError
from jaxmc._files.atomic import PARTIAL_FILES, write_atomically
from jaxmc._study.record import Record

RESULTS, EXPONENTS, REPORT, FIGURES = "results.csv", "exponents.csv", "report.html", "figures"
FIGURE_MARK = "jaxmc run"
"""Written into each figure, so that old ones can be removed without touching a user's own."""


class Folder:
    """Only the process that holds `locked` reads or writes here."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system drops the lock of a process that is killed."""
        try:
            (self.path / "cells").mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise ModelError(
                f"{self.path} cannot be a folder: a file is in its way. Choose another --out."
            ) from None
        try:
            lock = filelock.FileLock(self.path / "cells" / ".lock").acquire(blocking=False)
        except filelock.Timeout:
            reason = "Another run is using this folder. Wait for it, or choose another --out"
            raise OSError(errno.EBUSY, reason, str(self.path)) from None
        with lock:
            for part in (".", "cells", FIGURES):
                for leftover in (self.path / part).glob(PARTIAL_FILES):
                    leftover.unlink()
            yield

    def load(self, fingerprint: str) -> Record | None:
        """The stored cell; None if there is none, or if it is damaged or of another format."""
        try:
            record = Record.model_validate_json(self._cell(fingerprint).read_bytes())
        except (FileNotFoundError, ValidationError):
            return None
        return record if record.fingerprint == fingerprint else None

    def store(self, record: Record) -> None:
        write_atomically(self._cell(record.fingerprint), record.model_dump_json(indent=1).encode() + b"\n")

    def _cell(self, fingerprint: str) -> Path:
        return self.path / "cells" / f"{fingerprint}.json"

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
