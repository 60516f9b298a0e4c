"""Jumps at a rate that depends on the state and the law."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._model.events.base import Event, Mark, Move, ParticleKey
from jaxmc._model.importance import favoured

_ROUNDING = 1e-6
"""An expected count that is negative by less than this is put down to rounding."""


@dataclasses.dataclass(frozen=True)
class Jumps(Event):
    """With intensity `rate(t, x, m, p)`, x moves by `size(key, t, x, m, p)`. Jumps are not compensated.

    Either may be a constant. A particle jumps when the integral of its rate passes an exponential clock,
    so the rate needs no bound.
    """

    rate: Callable[..., Any]
    size: Callable[..., Any]

    leaves = ("rate", "size")
    turn = 0
    may_be_rare = True
    hazard = "the rate of Jumps is negative"

    def frozen(self, tracer: Tracer) -> Self:
        def function(given: object) -> object:
            return given if callable(given) else lambda *_: given

        if isinstance(self.rate, numbers.Real) and not 0 <= float(self.rate) < math.inf:
            raise ModelError(
                f"The rate of Jumps is negative or not finite: {self.rate}. A rate counts jumps per unit of "
                "time, so put the jump's sign in its size."
            )
        if not (callable(self.size) or isinstance(self.size, numbers.Number | np.ndarray | Array | Sequence)):
            raise ModelError(
                f"The size of Jumps must be a constant or a function, not {self.size!r}. Draw a random size "
                "from the key, as in lambda key, t, x, m, p: jax.random.exponential(key)."
            )
        rate = tracer(function(self.rate), "The rate of Jumps", "t", "x", "m", "p")
        size = tracer(function(self.size), "The size of Jumps", "key", "t", "x", "m", "p")
        if rate.shape not in ((), (1,)):
            raise ModelError(
                f"The rate of Jumps returns shape {rate.shape}. Return one number, and give a tuple of "
                "Jumps for several kinds of jump."
            )
        if size.shape != tracer.state and (size.shape or tracer.state != (1,)):
            raise ModelError(
                f"The size of Jumps returns shape {size.shape}, but the state has shape {tracer.state}. "
                "Return the change of each component."
            )
        return self.replace(rate=rate, size=size)

    @property
    def clocks(self) -> int:
        return 1

    def begin(self, x: Array, uniform: Array) -> tuple[Array, Mark]:
        return x, (-jnp.log(uniform[0]), jnp.zeros((), jnp.int32))

    def hastened(self, mark: Mark, among: int) -> tuple[Mark, Array]:
        """Some clocks are very short, so that a small system feels even a very low rate."""
        chance, mass = favoured(-jnp.expm1(-mark[0]), among)
        return (-jnp.log1p(-chance), mark[1]), mass

    def hurried(self, mark: Mark) -> Mark:
        return 0 * mark[0], mark[1]

    def _intensity(self, move: Move) -> Array:
        return self.rate(move.t, move.start, move.m, move.params).reshape(())

    def expected_count(self, move: Move) -> Array:
        """h times the rate. A negative rate gives NaN, so the run fails and the solver names the cause."""
        expected = move.h * self._intensity(move)
        return jnp.where(expected >= -_ROUNDING, expected, jnp.nan)

    def displacement(self, move: Move, key: Array) -> Array:
        return jnp.broadcast_to(self.size(key, move.t, move.start, move.m, move.params), move.start.shape)

    def apply(self, move: Move, mark: Mark, key: ParticleKey) -> tuple[Move, Mark]:
        """The mark is the clock and the count of jumps.

        Just after a jump, the clock holds minus the time that the step had left. That time is spent in the
        next step, on a new clock and at the new state's rate, so no jump is lost and none is added. A third
        array for it would cost a GPU more launches in each step.
        """
        (clock, count), expected = mark, self.expected_count(move)
        rate = jnp.where(expected > 0, self._intensity(move), 0)
        renewed = -jnp.log(key.uniform(2 * jnp.maximum(count, 1) - 1))
        clock = jnp.where(clock < 0, renewed + clock * rate, clock) - expected
        fires = (clock <= 0) & (expected > 0)
        size = self.displacement(move, key.jax_key(2 * count))
        spare = -clock / jnp.where(fires, rate, 1)
        clock = jnp.where(fires, -jnp.maximum(spare, jnp.finfo(spare.dtype).tiny), clock)
        change = jnp.where(jnp.isfinite(expected), jnp.where(fires, size, 0), jnp.nan)
        return move.shifted(change), (clock, count + fires.astype(jnp.int32))
