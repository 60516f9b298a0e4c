"""Running the cells that a folder does not yet hold."""

import _thread
import contextlib
import dataclasses
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxmc._api.solve import solve
from jaxmc._errors import ModelError, SolveError
from jaxmc._io.display.progress import in_terminal, progress_bar
from jaxmc._study import hosts
from jaxmc._study.folder import REPORT, RESULTS, Folder
from jaxmc._study.forecast import Forecast, duration
from jaxmc._study.grid import Cell, index_of, list_cells
from jaxmc._study.reading import read_study
from jaxmc._study.record import FORMAT, Environment, Record, Result
from jaxmc._study.report import tally, write_outputs
from jaxmc._study.stored import recover, repeats

_MOST_NAMED = 5


@dataclasses.dataclass(frozen=True)
class Outcome:
    """How a run ended. On a process that is not the writer, it has only the cells that just ran."""

    cells: list[Cell]
    records: dict[Cell, Record]
    reused: int = 0
    interrupted: bool = False

    @property
    def succeeded(self) -> bool:
        return not self.interrupted and all(record.status == "converged" for record in self.records.values())

    def summary(self, out: Path) -> str:
        reused = f" ({self.reused:,} from an earlier run)" * bool(self.reused)
        return f"{tally(self.cells, self.records)}{reused}.\nTable:  {out / RESULTS}\nReport: {out / REPORT}"


def run_study(path: Path, out: Path, *, quiet: bool = False) -> Outcome:
    """Run or resume the study in `path`, and write its tables, figures and report to `out`."""
    folder, stored, writer = Folder(out), dict[str, Record](), hosts.is_writer()
    with contextlib.ExitStack() as stack:
        # Models may print while they are traced, and stdout is for results.
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        with hosts.together():
            file = read_study(path)
            cells = list_cells(file)
            index = index_of(file, cells)
            if writer:
                stack.enter_context(folder.locked())
                announce_repeats(found := folder.read(), cells)
                # The cause of a failure, such as a lack of memory, may have passed.
                stored = {fingerprint: record for fingerprint, record in found.items() if record.result}
                folder.store_index(index)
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
            write_outputs(folder, index, cells, records)
    return Outcome(cells, records, reused, interrupted)


def rebuild(path: Path) -> Outcome:
    """Write the tables, figures and report of the cells in a folder. It solves nothing, and runs no model."""
    if not (stored := (folder := Folder(path)).read()):
        raise ModelError(
            f"{path} holds no cells. Name the folder that `jaxmc run` wrote, such as results/STUDY."
        )
    with folder.locked():
        cells = recover(index := folder.read_index(), stored)
        records = {cell: stored[cell.fingerprint] for cell in cells if cell.fingerprint in stored}
        folder.withdraw()
        write_outputs(folder, index, cells, records)
    return Outcome(cells, records)


def announce_repeats(stored: dict[str, Record], cells: list[Cell]) -> None:
    """Say which cells will be computed again, and why."""
    for reason, again in repeats(stored, cells).items():
        lines = [f"{len(again):,} cell{'s' * (len(again) > 1)} will be computed again, because {reason}:"]
        lines += [cell.label for cell in again[:_MOST_NAMED]]
        lines += [f"and {len(again) - _MOST_NAMED:,} more"] * (len(again) > _MOST_NAMED)
        print("\n  ".join(lines), file=sys.stderr)


def _run_cells(
    cells: list[Cell], remaining: list[Cell], stored: dict[str, Record], folder: Folder | None, quiet: bool
) -> None:
    forecast, total, has_bar = Forecast(remaining), len(cells), not quiet and in_terminal()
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
    source, model = variant.recipe.source, variant.recipe.model
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            # A user's function may keep its parameters in globals, which later variants have overwritten.
            source.build(variant.parameters)
            name = (arguments := cell.arguments)["statistic"]
            arguments["statistic"] = source.function(name, "statistic") if name else None
            with source.importing():
                result = Result.of(solve(model, progress=False, **arguments), variant.recipe.entries)
            message = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
        except (ModelError, SolveError) as error:
            message = str(error)
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
    return Record(
        format=FORMAT,
        fingerprint=cell.fingerprint,
        model=source.name,
        parameters=variant.parameters,
        arguments=cell.arguments,
        environment=Environment.current(),
        seconds=time.perf_counter() - start,
        result=result,
        message=message,
        digests=variant.recipe.digests,
        description=source.description,
        horizon=float(model.horizon),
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

    def handle(*_: object) -> None:
        pressed.set()
        check()

    def press_again() -> None:
        if sys.unraisablehook is dropped:
            _thread.interrupt_main()

    def dropped(event: "sys.UnraisableHookArgs") -> None:
        if event.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, press_again).start()
        else:
            hook(event)

    handler, hook = signal.getsignal(signal.SIGINT), sys.unraisablehook
    is_ours = threading.current_thread() is threading.main_thread() and callable(handler)
    if is_ours:
        signal.signal(signal.SIGINT, handle)
        sys.unraisablehook = dropped
    try:
        yield check
    finally:
        if is_ours:
            sys.unraisablehook = hook
            signal.signal(signal.SIGINT, handler)
