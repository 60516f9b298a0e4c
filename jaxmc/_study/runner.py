"""Running the cells that a folder does not yet hold."""

import contextlib
import dataclasses
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxmc._api.solve import solve
from jaxmc._display.progress import progress_bar
from jaxmc._errors import ModelError, SolveError
from jaxmc._study import hosts
from jaxmc._study.folder import Folder
from jaxmc._study.forecast import Forecast, duration
from jaxmc._study.grid import Cell, list_cells
from jaxmc._study.outputs import write_outputs
from jaxmc._study.reading import read_study
from jaxmc._study.record import FORMAT, Environment, Record, Result


@dataclasses.dataclass(frozen=True)
class Outcome:
    """How a run ended. On a process that is not the writer, it has only the cells that just ran."""

    cells: list[Cell]
    records: dict[Cell, Record]
    reused: int
    interrupted: bool

    @property
    def succeeded(self) -> bool:
        return not self.interrupted and all(record.status == "converged" for record in self.records.values())


def run_study(path: Path, out: Path, *, quiet: bool = False) -> Outcome:
    """Run or resume the study in `path`, and write its tables, figures and report to `out`."""
    folder, stored, writer = Folder(out), dict[str, Record](), hosts.is_writer()
    with contextlib.ExitStack() as stack:
        # Models may print while they are traced, and stdout is for results.
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        with hosts.together():
            file = read_study(path)
            cells = list_cells(file)
            if writer:
                stack.enter_context(folder.locked())
                stored = _finished(folder, cells)
                folder.withdraw()
        reused = sum(cell.fingerprint in stored for cell in cells)
        # Two entries can ask for the same cell, which then runs once.
        missing = {cell.fingerprint: cell for cell in reversed(cells) if cell.fingerprint not in stored}
        remaining = hosts.agreed(cells, list(missing.values()))
        interrupted = False
        try:
            _run_cells(cells, remaining, stored, folder if writer else None, quiet or not writer)
        except KeyboardInterrupt:
            interrupted = True
        records = {cell: stored[cell.fingerprint] for cell in cells if cell.fingerprint in stored}
        if writer:
            write_outputs(folder, file, cells, records)
    return Outcome(cells, records, reused, interrupted)


def _finished(folder: Folder, cells: list[Cell]) -> dict[str, Record]:
    """The stored cells, but for failures: their cause, such as a lack of memory, may have passed."""
    records = (folder.load(cell.fingerprint) for cell in cells)
    return {record.fingerprint: record for record in records if record and record.result}


def _run_cells(
    cells: list[Cell], remaining: list[Cell], stored: dict[str, Record], folder: Folder | None, quiet: bool
) -> None:
    forecast, total, has_bar = Forecast(remaining), len(cells), not quiet and sys.stderr.isatty()
    for cell in cells:
        if cell.fingerprint in stored:
            forecast.observe(cell, stored[cell.fingerprint].seconds)
    left = forecast.seconds()
    with progress_bar(has_bar, "study") as show, _interruptible() as check:
        for done, cell in enumerate(remaining, total - len(remaining)):
            check()
            show(done / total, f"{done + 1}/{total}{_time_left(left)}: {cell.label}")
            record = _run_cell(cell)
            with hosts.together():
                if record.result is None:
                    check()
                if folder is not None:
                    folder.store(record)
            stored[cell.fingerprint] = record
            forecast.finish(cell, record.seconds)
            left = forecast.seconds()
            if not quiet and not has_bar:
                print(
                    f"[{done + 1}/{total}] {cell.label}: {record.status}{_time_left(left)}", file=sys.stderr
                )


def _time_left(seconds: float | None) -> str:
    return f", about {duration(seconds)} left" if seconds else ""


def _run_cell(cell: Cell) -> Record:
    variant, result, start = cell.series.variant, None, time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            # A user's function may keep its parameters in globals, which later variants have overwritten.
            variant.source.build(variant.parameters)
            with variant.source.importing():
                result = Result.of(solve(variant.model, progress=False, **cell.arguments))
            message = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
        except (ModelError, SolveError) as error:
            message = str(error)
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
    return Record(
        format=FORMAT,
        fingerprint=cell.fingerprint,
        model=variant.source.name,
        parameters=variant.parameters,
        arguments=cell.arguments,
        environment=Environment.current(),
        seconds=time.perf_counter() - start,
        result=result,
        message=message,
    )


@contextlib.contextmanager
def _interruptible() -> Iterator[Callable[[], None]]:
    """A check that raises if Ctrl-C was pressed.

    Python drops a `KeyboardInterrupt` that lands in JAX's garbage-collection hook, and native code
    can turn one into another exception, which would pass for the failure of a cell.
    """
    pressed = threading.Event()

    def check() -> None:
        if pressed.is_set():
            raise KeyboardInterrupt

    def handle(*_: Any) -> None:
        pressed.set()
        check()

    is_ours = threading.current_thread() is threading.main_thread()
    is_ours = is_ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield check
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
