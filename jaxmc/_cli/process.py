"""The process's signals, streams and exit. It imports nothing heavy, so that Ctrl-C works from the start."""

import codecs
import contextlib
import gc
import io
import os
import signal
import socket
import sys
import threading
import time
import unicodedata
from typing import NoReturn

_PLAIN = {"±": "+/-", "×": "x", "−": "-", "–": "-", "²": "^2", "³": "^3", "≥": ">=", "≤": "<=", "√": "sqrt"}
_SHOW_CURSOR = "\x1b[?25h\n"
_STOPPING = threading.Lock()
_ONE_PRESS_SECONDS = 1.0
"""Launchers such as `timeout` deliver one Ctrl-C twice."""

tidies_up = threading.Event()
"""Set by a command that handles the first Ctrl-C itself. A second still ends it at once."""


def prepare() -> None:
    """Take over the process."""
    # A shell's background job ignores Ctrl-C, and should go on doing so.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop)
        ends = socket.socketpair()
        ends[1].setblocking(False)
        signal.set_wakeup_fd(ends[1].fileno())
        threading.Thread(target=_watch, args=[ends], daemon=True).start()
    codecs.register_error("spell", _spell)
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell")
    # Jupyter hands down a backend that this environment may lack, and figures only go to files.
    if "MPLBACKEND" in os.environ:
        os.environ["MPLBACKEND"] = "agg"
    # Importing and tracing make many objects and little garbage.
    gc.freeze()
    gc.set_threshold(50_000)


def _spell(error: UnicodeError) -> tuple[str, int]:
    """ASCII for a character that the stream's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"
    return _PLAIN.get(character, name.split()[-1].lower() if "GREEK" in name else plain), error.start + 1


def _stop(*_: object) -> None:
    """End at once. A `KeyboardInterrupt` would be dropped if it landed in JAX's garbage-collection hook."""
    if _STOPPING.acquire(blocking=False):
        with contextlib.suppress(OSError):
            os.write(2, f"{_SHOW_CURSOR * os.isatty(2)}Interrupted.\n".encode())
        os._exit(1)


def _watch(ends: tuple[socket.socket, socket.socket]) -> None:
    """Python calls a handler only when the main thread is back from the compiler, which can take long."""
    first = None
    while True:
        if signal.SIGINT in ends[0].recv(64):
            first = first or time.monotonic()
            if not tidies_up.is_set() or time.monotonic() > first + _ONE_PRESS_SECONDS:
                _stop()


def leave(status: int, *, at_once: bool) -> NoReturn:
    """Exit. An orderly exit waits for other hosts, and can crash under a thread that is compiling."""
    if at_once:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    # Most of the time of an exit goes on looking for garbage.
    gc.freeze()
    sys.exit(status)
