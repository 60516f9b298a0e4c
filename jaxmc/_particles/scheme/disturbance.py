"""A deliberate push to the particles of a run. The same run without it shows how the model responds."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmc._jax.keys import mix
from jaxmc._jax.tracing.values import float_type
from jaxmc._model.events.base import Event, Mark

Numbers: TypeAlias = Any
"""In a `Job`, a float or a tuple of them, so that it can be hashed. In a program, an array."""

FEW = 8
"""Unless a disturbance is for everyone, it picks one particle in this many. The rest keep the law's phase."""
REACH = 256
"""The largest multiple of its stretch that a picked particle gets."""

_GOLDEN = np.uint32(0x9E3779B9)
"""2³²/φ, whose multiples spread evenly over the integers."""


def _is_picked(numbers: UInt32[Array, "*n"]) -> Array:
    return numbers * _GOLDEN < np.uint32(2**32 // FEW)


class Disturbance(NamedTuple):
    """Each step that overlaps the times from `start` to `end` has its noise raised by the share `heat`, and
    is followed by x ← x + shift + stretch (x - anchor). Walls act after that.

    With `hurry`, each picked particle makes one kind of jump in each of these steps, if that has any rate.
    Common noise is raised for all.

    The last three are by component.
    """

    start: Numbers = 0.0
    end: Numbers = 0.0
    everyone: Numbers = False
    hurry: Numbers = False
    heat: Numbers = 0.0
    shift: Numbers = 0.0
    stretch: Numbers = 0.0
    anchor: Numbers = 0.0

    def as_arrays(self, state: tuple[int, ...]) -> "Disturbance":
        by_component = (np.resize(part, state) for part in self[-3:])
        return Disturbance(*(np.asarray(part, float_type()) for part in (*self[:-3], *by_component)))

    def during(self, t: Array, h: Array) -> "Disturbance":
        """What it does in the step from t to t + h. Its times are rounded to the nearest step's start."""
        due = (self.start <= t + h / 2) & (self.end > t - h / 2)
        sizes = {"hurry": self.hurry, "heat": self.heat, "shift": self.shift, "stretch": self.stretch}
        return self._replace(**jax.tree.map(lambda size: jnp.where(due, size, 0), sizes))

    def hurried(self, events: Sequence[Event], marks: list[Mark], number: UInt32[Array, ""]) -> list[Mark]:
        """Each picked particle keeps to one kind, since opposite kinds would cancel."""
        kinds, hurried = [i for i, event in enumerate(events) if event.may_be_rare], list(marks)
        for place, i in enumerate(kinds):
            chosen = _is_picked(number) & (self.hurry > 0) & (mix(number) % np.uint32(len(kinds)) == place)
            hurried[i] = jax.tree.map(
                functools.partial(jnp.where, chosen), events[i].hurried(marks[i]), marks[i]
            )
        return hurried

    def heated(self, dw: Float[Array, "r n"], numbers: UInt32[Array, " n"]) -> Array:
        return dw * jnp.where(_is_picked(numbers), 1 + self.heat, 1)[None]

    def moved(self, x: Float[Array, "*state"], number: UInt32[Array, ""]) -> Array:
        """The picked particles get whole multiples of the stretch, of all sizes, so a count stays whole."""
        lot = number * _GOLDEN
        multiple = (((lot >> 18) & (REACH - 1)) + 1) >> ((lot >> 26) & 7)
        multiple = jnp.where(_is_picked(number), multiple.astype(jnp.int32).astype(float), 0)
        return x + (self.shift + jnp.where(self.everyone, 1, multiple) * self.stretch * (x - self.anchor))
