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
Law = TypeVar("Law")


def is_fixed(count: Count) -> bool:
    """Whether a count is known while tracing."""
    return not isinstance(count, jax.Array)


def least(first: Count, second: Count) -> Count:
    return min(first, second) if is_fixed(first) and is_fixed(second) else jnp.minimum(first, second)  # type: ignore[type-var]


def trailing_zeros(number: Array, most: Count) -> Array:
    """How often 2 divides the number, up to `most`."""
    return jnp.minimum(jax.lax.population_count((number & -number) - 1), most)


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
        # Counting from 0, XLA shares the body's k + 1 with the counter's, which costs a GPU a copy each step.
        return jax.lax.fori_loop(1, steps + 1, lambda end, state: body(end - 1, state), carry)
    steps = int(steps)
    length = length or _segment_length(steps)

    def segment(index: Count, state: Carry, count: int = length) -> Carry:
        def run(state: Carry) -> Carry:
            return jax.lax.fori_loop(0, count, lambda k, inner: body(index * length + k, inner), state)

        return jax.checkpoint(run, prevent_cse=False)(state)

    carry = jax.lax.fori_loop(0, steps // length, segment, carry)
    return segment(steps // length, carry, steps % length) if steps % length else carry


def march_levels(
    steps: Count,
    levels: Count,
    law_at: Callable[[Count, Carry], Law],
    advance: Callable[[Count, Array, Law, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Visit every level's steps in order of time, a coarse step before its halves. The finest has `steps`.

    `advance(level, its step, law, carry)` gets the law that `law_at(finest step, carry)` gave as it began.
    """
    if is_fixed(levels):
        return _nested(int(steps), int(levels), law_at, advance, carry)

    def finest_step(step: Array, state: Carry) -> Carry:
        law, finest = law_at(step, state), levels - 1
        coarsest = finest - trailing_zeros(step, finest)
        return unrolled(coarsest, levels, lambda n, now: advance(n, step >> (finest - n), law, now), state)

    return march(steps, finest_step, carry)


@jax.named_scope("steps")
def _nested(
    steps: int,
    levels: int,
    law_at: Callable[[Count, Carry], Law],
    advance: Callable[[Count, Array, Law, Carry], Carry],
    carry: Carry,
) -> Carry:
    """A nested loop for each level. With conditions instead, reverse mode would store each at every step."""
    length = _segment_length(steps)

    def descend(level: int, step: Array, state: tuple[Law, Carry]) -> tuple[Law, Carry]:
        moved = advance(level, step, *state)
        if level == levels - 1:
            return law_at(step + 1, moved), moved

        def half(index: Array, inner: tuple[Law, Carry]) -> tuple[Law, Carry]:
            return descend(level + 1, 2 * step + index, inner)

        is_segment = 1 << (levels - 2 - level) == length
        body = jax.checkpoint(half, prevent_cse=False) if is_segment else half
        return jax.lax.fori_loop(0, 2, body, (state[0], moved))

    coarsest, span, start = partial(descend, 0), 1 << (levels - 1), (law_at(0, carry), carry)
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
