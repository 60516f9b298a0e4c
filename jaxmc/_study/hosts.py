"""Keeping the processes of `jax.distributed` in step. With one process none of this does anything."""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxmc._errors import ModelError, SolveError
from jaxmc._study.grid import Cell


def is_writer() -> bool:
    """Whether this is the one process that uses the output folder."""
    return jax.process_index() == 0


def _gathered(values: np.ndarray) -> np.ndarray:
    """Each process's `values`, stacked."""
    if jax.process_count() == 1:
        return values[None]
    try:
        return np.asarray(multihost_utils.process_allgather(values))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise SolveError(
            "Lost contact with another process. Finished cells are kept: launch the same command to resume."
        ) from error


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Stop every process if the block fails on one, such as the writer with a full disk."""
    try:
        yield
    except Exception:
        with contextlib.suppress(SolveError):
            _gathered(np.array(True))
        raise
    if (failed := _gathered(np.array(False))).any():
        raise SolveError(f"Process {failed.argmax()} stopped the study. Its own output says why.")


def agreed(cells: Sequence[Cell], remaining: Sequence[Cell]) -> list[Cell]:
    """The writer's `remaining`, on every process."""
    grid = json.dumps([(cell.series.variant.parameters, cell.arguments) for cell in cells])
    digests = _gathered(np.frombuffer(hashlib.sha256(grid.encode()).digest(), np.uint8))
    if (digests != digests[0]).any():
        raise ModelError("The processes read different studies. Give each the same file.")
    wanted = set(remaining)
    chosen = _gathered(np.array([cell in wanted for cell in cells]))[0]
    return [cell for cell, runs in zip(cells, chosen, strict=True) if runs]
