"""Loops whose counts are either fixed or traced.

`simulate` fixes its sizes, so these become scans that differentiate. `solve` traces them, so these
become while loops and one compiled program serves every size that fits its buffers.
"""

import math
from collections.abc import Callable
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


def march(steps: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """A loop over time steps. In reverse mode it keeps about √steps states and recomputes the rest."""
    if not is_fixed(steps):
        return jax.lax.fori_loop(0, steps, body, carry)
    steps = int(steps)
    length = min(steps, 1 << math.ceil(math.log2(steps) / 2))

    def segment(index: Any, state: Carry, count: int = length) -> Carry:
        def run(state: Carry) -> Carry:
            return jax.lax.fori_loop(0, count, lambda k, inner: body(index * length + k, inner), state)

        return jax.checkpoint(run, prevent_cse=False)(state)

    carry = jax.lax.fori_loop(0, steps // length, segment, carry)
    return segment(steps // length, carry, steps % length) if steps % length else carry


def update_rows(
    rows: Array,
    start: Any,
    count: Any,
    body: Callable[[Any, Array, Carry], tuple[Array, Carry]],
    carry: Carry,
    when: Any = True,
) -> tuple[Array, Carry]:
    """Replace `count` rows from `start` on by `body(index, row, carry)`, if `when` holds."""
    if not is_fixed(count):

        def in_place(index: Any, state: tuple[Array, Carry]) -> tuple[Array, Carry]:
            row, carry = body(index, stored(take(state[0], start + index)), state[1])
            return put(state[0], start + index, row), carry

        return jax.lax.fori_loop(0, jnp.where(when, count, 0), in_place, (rows, carry))

    def scanned(rows: Array, carry: Carry) -> tuple[Array, Carry]:
        chosen = (jnp.arange(count), rows[start : start + count])
        carry, new = jax.lax.scan(lambda state, item: body(*item, state)[::-1], carry, chosen)
        return jax.lax.dynamic_update_slice_in_dim(rows, new, start, 0), carry

    if when is True:
        return scanned(rows, carry)
    return jax.lax.cond(when, scanned, lambda *same: same, rows, carry)
