"""Loops whose counts are either fixed or traced.

`simulate` fixes its sizes, so these become scans that differentiate. `solve` traces them, so these
become while loops and one compiled program serves every size that fits its buffers. The scopes' names
tell the loops apart in a profile, and in `make gpu-check`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._model.interactions.summary import put, take

Count: TypeAlias = "int | np.integer | Array"
Carry = TypeVar("Carry")
Rows = TypeVar("Rows")
Sight = TypeVar("Sight")


def is_fixed(count: Count) -> bool:
    """Whether a count is known while tracing."""
    return not isinstance(count, jax.Array)


def least(first: Count, second: Count) -> Count:
    return min(first, second) if is_fixed(first) and is_fixed(second) else jnp.minimum(first, second)  # type: ignore[type-var]


def unrolled(start: Count, stop: Count, body: Callable[[Count, Carry], Carry], carry: Carry) -> Carry:
    """A loop whose body sees a plain integer when the bounds are fixed, so that its sizes are fixed too."""
    if not (is_fixed(start) and is_fixed(stop)):
        return jax.lax.fori_loop(start, stop, body, carry)
    for index in range(start, stop):
        carry = body(index, carry)
    return carry


@jax.named_scope("blocks")
def bounded(count: Count, most: Count, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """A loop with a traced count, which differentiates if its bound `most` is fixed."""
    if not is_fixed(most):
        return jax.lax.fori_loop(0, count, body, carry)
    return jax.lax.fori_loop(
        0, int(most), lambda i, state: jax.lax.cond(i < count, body, lambda _, same: same, i, state), carry
    )


def _segment_length(steps: int) -> int:
    """The power of two at or above √steps, which balances the states kept against those recomputed."""
    return min(steps, 1 << math.ceil(math.log2(steps) / 2))


@jax.named_scope("steps")
def march(steps: Count, body: Callable[[Array, Carry], Carry], carry: Carry, length: int = 0) -> Carry:
    """A loop over time steps. Reverse mode keeps a state every `length` steps and recomputes the rest."""
    if not is_fixed(steps):
        return jax.lax.fori_loop(0, steps, body, carry)
    steps = int(steps)
    length = length or _segment_length(steps)

    def segment(index: Count, state: Carry, count: int = length) -> Carry:
        def run(state: Carry) -> Carry:
            return jax.lax.fori_loop(0, count, lambda k, inner: body(index * length + k, inner), state)

        return jax.checkpoint(run, prevent_cse=False)(state)

    carry = jax.lax.fori_loop(0, steps // length, segment, carry)
    return segment(steps // length, carry, steps % length) if steps % length else carry


def march_grids(
    steps: Count,
    grids: Count,
    look: Callable[[Count, Carry], Sight],
    advance: Callable[[Count, Array, Sight, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Each step of grids that halve down to `steps`, in order of time, and a step before its two halves.

    `advance(grid, its step, sight, carry)` gets what `look(finest step, carry)` saw when the step began.
    """
    if is_fixed(grids) and grids > 1:
        return _nested(int(steps), int(grids), look, advance, carry)

    def tick(step: Array, state: Carry) -> Carry:
        sight, finest = look(step, state), grids - 1
        coarsest = (
            0 if is_fixed(grids) else finest - least(jax.lax.population_count((step & -step) - 1), finest)
        )
        return unrolled(
            coarsest, grids, lambda grid, now: advance(grid, step >> (finest - grid), sight, now), state
        )

    return march(steps, tick, carry)


@jax.named_scope("steps")
def _nested(
    steps: int,
    grids: int,
    look: Callable[[Count, Carry], Sight],
    advance: Callable[[Count, Array, Sight, Carry], Carry],
    carry: Carry,
) -> Carry:
    """A loop for each grid. Under a condition, reverse mode would keep room for every grid at every step."""
    length = _segment_length(steps)

    def descend(grid: int, step: Array, state: tuple[Sight, Carry]) -> tuple[Sight, Carry]:
        moved = advance(grid, step, *state)
        if grid == grids - 1:
            return look(step + 1, moved), moved

        def half(index: Array, inner: tuple[Sight, Carry]) -> tuple[Sight, Carry]:
            return descend(grid + 1, 2 * step + index, inner)

        is_segment = 1 << (grids - 2 - grid) == length
        body = jax.checkpoint(half, prevent_cse=False) if is_segment else half
        return jax.lax.fori_loop(0, 2, body, (state[0], moved))

    coarsest, span, start = partial(descend, 0), 1 << (grids - 1), (look(0, carry), carry)
    if span > length:
        return jax.lax.fori_loop(0, steps // span, coarsest, start)[1]
    return march(steps // span, coarsest, start, length // span)[1]


@jax.named_scope("blocks")
def map_and_sum(
    rows: Rows,
    start: Count,
    count: Count,
    body: Callable[[Count, Rows, Carry], tuple[Rows, Carry]],
    carry: Carry,
    hardware: Hardware,
) -> tuple[Rows, Carry]:
    """Replace `count` rows from `start` on by `body(index, row, carry)`. Only changes are copied."""

    def in_place(index: Count, state: tuple[Rows, Carry]) -> tuple[Rows, Carry]:
        old = jax.tree.map(hardware.barrier, take(state[0], start + index))
        new, carry = body(index, old, state[1])
        return jax.tree.map(
            lambda all, a, b: all if a is b else put(all, start + index, b), state[0], old, new
        ), carry

    if not is_fixed(count):
        return jax.lax.fori_loop(0, count, in_place, (rows, carry))
    if count == 1:
        return in_place(0, (rows, carry))
    changed: list[bool] = []

    def scanned(state: Carry, item: tuple[Array, Rows]) -> tuple[Carry, list[Array]]:
        new, state = body(*item, state)
        changed[:] = [a is not b for a, b in zip(jax.tree.leaves(item[1]), jax.tree.leaves(new), strict=True)]
        return state, [leaf for leaf, differs in zip(jax.tree.leaves(new), changed, strict=True) if differs]

    chosen = jax.tree.map(lambda array: array[start : start + count], rows)
    carry, new = jax.lax.scan(scanned, carry, (jnp.arange(count, dtype=jnp.int32), chosen))
    return jax.tree.map(
        lambda leaf: (
            jax.lax.dynamic_update_slice_in_dim(leaf, new.pop(0), start, 0) if changed.pop(0) else leaf
        ),
        rows,
    ), carry
