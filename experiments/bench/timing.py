"""Wall-clock timing."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds until the result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - start, result


def least_seconds(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Each function's best time. They take turns, so that a slow spell of the machine falls on all."""
    times = [[timed(function)[0] for function in functions] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]
