"""Summaries of weighted clouds, and the linear algebra that every method does on them.

Interpolation in time, the telescoping sum, relaxation and the sum over blocks are all linear
combinations of summaries. The functions here act on any pytree of them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc._jax.devices.hardware import Hardware

Summaries = TypeVar("Summaries")
"""A pytree whose leaves are `Summary`."""
Arrays = TypeVar("Arrays")


class Summary(NamedTuple):
    """A linear function of a measure: a moment vector, a grid table, or the cloud itself.

    A cloud has `sites`, the positions that carry its `mass`. In a sum, each block of particles owns one
    slot of both arrays, so clouds add without any change of shape.
    """

    mass: Float[Array, "..."]
    sites: Float[Array, "..."] | None = None


def _each(function: Callable[..., Summary], *trees: Summaries) -> Summaries:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, Summary))


def _occupied(summary: Summary) -> Array:
    assert summary.sites is not None
    return jnp.where(summary.mass != 0, summary.sites, 0)


def scale(summaries: Summaries, factor: ArrayLike) -> Summaries:
    """The summaries of `factor` times the measure."""
    return _each(lambda one: one._replace(mass=one.mass * factor), summaries)


def add(first: Summaries, second: Summaries) -> Summaries:
    """The summaries of the sum of two measures. Two clouds must not occupy the same slot."""

    def one(a: Summary, b: Summary) -> Summary:
        return Summary(a.mass + b.mass, None if a.sites is None else _occupied(a) + _occupied(b))

    return _each(one, first, second)


def blend(old: Summaries, new: Summaries, share: ArrayLike) -> Summaries:
    """(1 - share) old + share new."""
    return add(scale(old, 1 - share), scale(new, share))


def total(stacked: Summaries) -> Summaries:
    """The sum over the leading axis."""
    return _each(
        lambda one: Summary(one.mass.sum(0), None if one.sites is None else _occupied(one).sum(0)), stacked
    )


def empty_sum(part: Summaries, slots: int) -> Summaries:
    """The zero of a sum of summaries shaped like `part`, with room for `slots` blocks of a cloud."""
    return _each(lambda one: zeros(one) if one.sites is None else zeros(one, slots), part)


def accumulate(running: Summaries, part: Summaries, slot: ArrayLike) -> Summaries:
    """The running sum with one more block's summaries added."""
    return _each(
        lambda old, new: Summary(old.mass + new.mass) if new.sites is None else put(old, slot, new),
        running,
        part,
    )


def accumulate_exactly(
    running: Summaries, lost: Summaries, part: Summaries, slot: ArrayLike
) -> tuple[Summaries, Summaries]:
    """Kahan's sum: the new total and what rounding took from it, which the next call puts back."""
    part = _each(lambda new, rest: Summary(new.mass + rest.mass) if new.sites is None else new, part, lost)
    result = accumulate(running, part, slot)

    def remainder(new: Summary, old: Summary, now: Summary, rest: Summary) -> Summary:
        return Summary(new.mass + (old.mass - now.mass)) if new.sites is None else rest

    return result, _each(remainder, part, running, result, lost)


def take(stacked: Arrays, index: ArrayLike) -> Arrays:
    """One entry along the leading axis of every array."""
    return jax.tree.map(
        lambda array: jax.lax.dynamic_index_in_dim(
            array, index, keepdims=False, allow_negative_indices=False
        ),
        stacked,
    )


def put(stacked: Arrays, index: ArrayLike, entry: Arrays) -> Arrays:
    """`stacked` with one entry along the leading axis replaced."""
    return jax.tree.map(
        lambda array, new: jax.lax.dynamic_update_index_in_dim(
            array, new, index, 0, allow_negative_indices=False
        ),
        stacked,
        entry,
    )


def put_at(stacked: Arrays, indices: tuple[ArrayLike, ...], entry: Arrays, hardware: Hardware) -> Arrays:
    """`stacked` with one entry along several leading axes replaced. It is cheap on any hardware."""

    def one(array: Array, new: Array) -> Array:
        starts = [jnp.asarray(index, jnp.int32) for index in (*indices, *[0] * new.ndim)]
        return hardware.updated(array, new[(None,) * len(indices)], starts)

    return jax.tree.map(one, stacked, entry)


def zeros(like: Arrays, *lead: int) -> Arrays:
    """Zeros of the shapes in `like`, stacked along new leading axes."""
    return jax.tree.map(lambda array: jnp.zeros((*lead, *array.shape), array.dtype), like)
