"""Loops whose counts are either fixed or traced.

`simulate` fixes its sizes, so these become scans that differentiate. `solve` traces them, so these
become while loops and one compiled program serves every size that fits its buffers.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._interactions.fusion import stored
from jaxmc._interactions.summary import put, take

Carry = TypeVar("Carry")


def is_fixed(count: Any) -> bool:
    """Whether a count is known while tracing."""
    return not isinstance(count, jax.Array)


def unrolled(count: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """A loop whose body sees a plain integer when the count is fixed, so that its sizes are fixed too."""
    if not is_fixed(count):
        return jax.lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def bounded(count: Any, most: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """A loop with a traced count, which differentiates if its bound `most` is fixed."""
    if not is_fixed(most):
        return jax.lax.fori_loop(0, count, body, carry)
    return jax.lax.fori_loop(
        0, int(most), lambda i, state: jax.lax.cond(i < count, body, lambda _, same: same, i, state), carry
    )


def _segment_length(steps: int) -> int:
    """The power of two at or above √steps, which balances the states kept against those recomputed."""
    return min(steps, 1 << math.ceil(math.log2(steps) / 2))


def march(steps: Any, body: Callable[[Any, Carry], Carry], carry: Carry, length: int = 0) -> Carry:
    """A loop over time steps. Reverse mode keeps a state every `length` steps and recomputes the rest."""
    if not is_fixed(steps):
        return jax.lax.fori_loop(0, steps, body, carry)
    steps = int(steps)
    length = length or _segment_length(steps)

    def segment(index: Any, state: Carry, count: int = length) -> Carry:
        def run(state: Carry) -> Carry:
            return jax.lax.fori_loop(0, count, lambda k, inner: body(index * length + k, inner), state)

        return jax.checkpoint(run, prevent_cse=False)(state)

    carry = jax.lax.fori_loop(0, steps // length, segment, carry)
    return segment(steps // length, carry, steps % length) if steps % length else carry


def march_grids(steps: int, grids: int, body: Callable[[int, Any, Carry], Carry], carry: Carry) -> Carry:
    """`body(grid, step, carry)` for each step of grids that halve down to `steps`, in order of time.

    A step comes before its two halves. The loops nest, because under a condition reverse mode would
    keep room for every grid's work at every finest step.
    """
    length = _segment_length(steps)

    def descend(grid: int, step: Any, state: Carry) -> Carry:
        state = body(grid, step, state)
        if grid == grids - 1:
            return state

        def half(index: Any, inner: Carry) -> Carry:
            return descend(grid + 1, 2 * step + index, inner)

        is_segment = 1 << (grids - 2 - grid) == length
        return jax.lax.fori_loop(0, 2, jax.checkpoint(half, prevent_cse=False) if is_segment else half, state)

    coarsest, span = partial(descend, 0), 1 << (grids - 1)
    if span > length:
        return jax.lax.fori_loop(0, steps // span, coarsest, carry)
    return march(steps // span, coarsest, carry, length // span)


def update_rows(
    rows: Array,
    start: Any,
    count: Any,
    body: Callable[[Any, Array, Carry], tuple[Array, Carry]],
    carry: Carry,
) -> tuple[Array, Carry]:
    """Replace `count` rows from `start` on by `body(index, row, carry)`."""
    if not is_fixed(count):

        def in_place(index: Any, state: tuple[Array, Carry]) -> tuple[Array, Carry]:
            row, carry = body(index, stored(take(state[0], start + index)), state[1])
            return put(state[0], start + index, row), carry

        return jax.lax.fori_loop(0, count, in_place, (rows, carry))

    chosen = (jnp.arange(count), rows[start : start + count])
    carry, new = jax.lax.scan(lambda state, item: body(*item, state)[::-1], carry, chosen)
    return jax.lax.dynamic_update_slice_in_dim(rows, new, start, 0), carry
