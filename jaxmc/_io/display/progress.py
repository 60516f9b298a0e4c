"""A progress bar for terminals and notebooks."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

import jax

_PATIENCE = 2.0
"""Seconds after which a run counts as long."""
_REDRAW = 0.1
_WIDTH = 24


def in_terminal() -> bool:
    """Whether stderr is a terminal. In a windowed or embedded Python it may be None, closed or a stand-in."""
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _terminal_bar(stack: contextlib.ExitStack, title: str) -> Callable[[float, str], None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (BarColumn(_WIDTH), TaskProgressColumn(), TimeElapsedColumn())
    bar = Progress(
        TextColumn(title, markup=False),
        *columns,
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=in_terminal(),
        redirect_stdout=False,
    )
    task = stack.enter_context(bar).add_task("", total=1.0)
    return lambda fraction, text: bar.update(task, completed=fraction, description=text)


def _notebook_bar(stack: contextlib.ExitStack, title: str) -> Callable[[float, str], None]:
    """Plain text that is rewritten in place, which needs no widgets."""
    from IPython.display import display

    handle = display({"text/plain": title}, raw=True, display_id=True)
    stack.callback(handle.update, {"text/plain": ""}, raw=True)

    def draw(fraction: float, text: str) -> None:
        bar = ("█" * round(_WIDTH * fraction)).ljust(_WIDTH, "░")
        handle.update({"text/plain": f"{title} {bar} {fraction:4.0%} {text}"}, raw=True)

    return draw


@contextlib.contextmanager
def progress_bar(enabled: bool | None, title: str) -> Iterator[Callable[[float, str], None]]:
    """Yields `report(fraction, text)`. With None, a bar appears in a long run that someone is watching."""
    notebook = _in_notebook()
    shown = (notebook or in_terminal()) if enabled is None else enabled
    due = time.monotonic() + (_PATIENCE if enabled is None else 0.0)
    draw = None
    with contextlib.ExitStack() as stack:

        def report(fraction: float, text: str) -> None:
            nonlocal draw, due
            if shown and time.monotonic() >= due and jax.process_index() == 0:
                draw = draw or (_notebook_bar if notebook else _terminal_bar)(stack, title)
                draw(min(max(fraction, 0.0), 1.0), text)
                due = time.monotonic() + _REDRAW * notebook

        yield report
