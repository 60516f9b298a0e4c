"""Writing a file so that a crash leaves either the old content or the new."""

import contextlib
import os
import secrets
from pathlib import Path

PARTIAL_FILES = ".jaxmc-*.partial"
"""Glob of the temporary files that a process killed outright can leave behind."""


def write_atomically(path: Path, data: bytes) -> None:
    """Replace the content of `path` with `data`, or raise an `OSError` that names it and change nothing."""
    try:
        if path.exists() and not path.is_file():
            # Renaming over a device or a pipe, such as /dev/null, would destroy it.
            path.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def _replace(path: Path, data: bytes) -> None:
    partial = path.with_name(PARTIAL_FILES.replace("*", secrets.token_hex(8)))
    try:
        with partial.open("xb") as file:
            with contextlib.suppress(OSError):
                partial.chmod(path.stat().st_mode)  # A private file stays private.
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Windows and some network file systems cannot, and need not."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
