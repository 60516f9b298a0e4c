"""Keeping a second run out of a folder, in a way that a killed run cannot hold on to."""

import contextlib
import errno
import secrets
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

_BEAT_SECONDS = 2.0
_BEATS_MISSED = 10


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder, or raise `BlockingIOError` if another run does."""
    with (folder / ".lock").open("ab") as file, contextlib.ExitStack() as stack:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _busy(folder) from None
        except (ImportError, OSError):
            stack.enter_context(_leased(folder / ".lease"))
        yield


def _busy(folder: Path) -> OSError:
    reason = "Another run is using this folder. Wait for it, or choose another --out"
    return BlockingIOError(errno.EBUSY, reason, str(folder.parent))


@contextlib.contextmanager
def _leased(path: Path) -> Iterator[None]:
    """Where there is no `flock`, the holder keeps rewriting a file. The hosts' clocks need not agree."""
    with contextlib.suppress(FileNotFoundError):
        seen = path.read_bytes()
        print("Waiting to see whether the last run in this folder is still going.", file=sys.stderr)
        for _ in range(_BEATS_MISSED):
            time.sleep(_BEAT_SECONDS)
            if path.read_bytes() != seen:
                raise _busy(path.parent)
        path.unlink()
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        raise _busy(path.parent) from None
    released = threading.Event()

    def beat() -> None:
        while not released.wait(_BEAT_SECONDS):
            with contextlib.suppress(OSError):
                path.write_text(secrets.token_hex(8))

    (heart := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield
    finally:
        released.set()
        heart.join()
        path.unlink(missing_ok=True)
