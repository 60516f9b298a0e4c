"""Walls, met in continuous time.

Looking only at the ends of steps misses the paths that touch a wall in between, a bias of order ½. Between
its ends a step is a Brownian bridge, for which the chance of a touch and the lowest point are known.
"""

import dataclasses
import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._jax.tracing.values import chosen_component, finite_array, float_type, is_traced
from jaxmc._model.events.base import Boundary, Mark, Move, ParticleKey

Components = int | tuple[int, ...] | None

_FAR = 1e18
"""A wall at infinity stands here, where no particle goes and float32 can still square a distance."""


def touch(before: Array, after: Array, variance: Array) -> Array:
    """exp(-2 d₀ d₁ / σ²h): the chance that a bridge touches a wall, from the distances of its ends."""
    clear = (before > 0) & (after > 0)
    return jnp.where(clear, jnp.exp(-2 * before * after / variance), 1.0)


def deepest(before: Array, after: Array, variance: Array, exponential: Array) -> Array:
    """How far past a wall a bridge goes (Lépingle, 1995). It is 0 for one that stays clear."""
    square = jnp.square(after - before) + 2 * variance * exponential
    root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
    return jnp.maximum(root - before - after, 0) / 2


class _Wall(Boundary):
    """A wall on some components. Once frozen, `component` is a tuple, and each bound has as many entries."""

    component: Components
    sides: ClassVar[dict[str, str]] = {"low": "low", "high": "high"}
    """The name of the attribute that bounds each side."""

    def _placed(self, tracer: Tracer) -> Self:
        name, given = type(self).__name__, self.component
        listed = range(math.prod(tracer.state)) if given is None else np.ravel(np.array(given, object))
        chosen = tuple(chosen_component(one, tracer.state, name) for one in listed)
        if not chosen or len(set(chosen)) < len(chosen):
            raise ModelError(f"{name} got component={given!r}. Name each component once.")

        def spread(field: str) -> Array | np.ndarray | None:
            if (bound := getattr(self, field)) is None:
                return None
            if np.shape(bound) not in ((), (1,), (len(chosen),)):
                raise ModelError(
                    f"{name}'s {field} has shape {np.shape(bound)}, but the wall is on {len(chosen)} "
                    "component(s). Give one number, or one for each."
                )
            xp = jnp if is_traced(bound) else np
            return xp.broadcast_to(xp.clip(xp.asarray(bound, float_type()), -_FAR, _FAR), (len(chosen),))

        return self.replace(component=chosen, **{field: spread(field) for field in self.leaves})

    def frozen(self, tracer: Tracer) -> Self:
        return self._placed(tracer)

    def guards(self) -> set[tuple[int, str]]:
        assert isinstance(self.component, tuple)
        bounds = {side: getattr(self, field) for side, field in self.sides.items()}
        return {
            (component, side)
            for side, bound in bounds.items()
            for i, component in enumerate(self.component)
            if bound is not None and (is_traced(bound) or abs(bound[i]) < _FAR / 2)
        }

    def _check(self, lower: str, upper: str, *, endless: bool = False) -> None:
        name, bounds = type(self).__name__, {one: getattr(self, one) for one in (lower, upper)}
        given = {field: bound for field, bound in bounds.items() if bound is not None or not endless}
        if not given:
            raise ModelError(f"{name} needs a wall. Give low, high or both, as in {name}(low=0.0).")
        if any(map(callable, given.values())):
            raise ModelError(
                f"{name} got a function, but a wall stands still. Give a number. For a wall that moves, make "
                "the distance from it the state, and subtract its speed in the drift."
            )
        if is_traced(given):
            return
        for field, bound in given.items():
            numbers = np.asarray(bound)
            finite_array(
                np.tanh(numbers) if endless and numbers.dtype.kind == "f" else bound, f"{name}'s {field}"
            )
        sizes = {np.size(bound) for bound in given.values()} - {1}
        if len(given) == 2 and len(sizes) < 2 and np.any(np.greater_equal(*given.values())):
            raise ModelError(
                f"{name}'s {lower}, {given[lower]}, is not below its {upper}, {given[upper]}. Put it below."
            )

    def _own(self, x: Array) -> list[Array]:
        assert isinstance(self.component, tuple)
        return [x[i] if x.ndim else x for i in self.component]

    def _with(self, x: Array, own: list[Array]) -> Array:
        assert isinstance(self.component, tuple)
        if not x.ndim:
            return own[0]
        changed = dict(zip(self.component, own, strict=True))
        return jnp.stack([changed.get(i, x[i]) for i in range(len(x))])

    def _bridges(self, move: Move) -> list[tuple[int, Array, Array, Array]]:
        """For each component with a wall: its place among them, the bridge's two ends and its variance."""
        parts = zip(self._own(move.start), self._own(move.end), self._own(move.variance), strict=True)
        return [(i, *part) for i, part in enumerate(parts)]


@dataclasses.dataclass(frozen=True, eq=False)
class _Interval(_Wall):
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    component: Components = None

    leaves = ("low", "high")

    def __post_init__(self) -> None:
        self._check("low", "high", endless=True)

    def _sides(self, i: int) -> list[tuple[float, Array]]:
        """The direction that points inwards from each wall of a component, and where the wall stands."""
        sides = ((1.0, self.low), (-1.0, self.high))
        return [(inwards, jnp.asarray(bound)[i]) for inwards, bound in sides if bound is not None]

    def ends(self, component: int) -> tuple[Array, Array] | None:
        assert isinstance(self.component, tuple)
        if component not in self.component:
            return None
        sides = dict(self._sides(self.component.index(component)))
        return sides.get(1.0, jnp.asarray(-_FAR)), sides.get(-1.0, jnp.asarray(_FAR))

    def _inside(self, i: int, x: Array) -> Array:
        for inwards, wall in self._sides(i):
            x = jnp.maximum(x, wall) if inwards > 0 else jnp.minimum(x, wall)
        return x

    def _clipped(self, x: Array) -> Array:
        return self._with(x, [self._inside(i, one) for i, one in enumerate(self._own(x))])

    def outside(self, x: Array) -> Array:
        return jnp.any(self._clipped(x) != x)


class Reflect(_Interval):
    """A reflecting wall at `low`, at `high`, or at both.

    `component=None` means every component, and bounds broadcast over the components.
    """

    turn = 2
    """It acts after a reset, whose motion may go on across this wall."""
    differentiable = True

    def begin(self, x: Array, uniform: Array) -> tuple[Array, Mark]:
        return self._clipped(x), ()

    def apply(self, move: Move, mark: Mark, key: ParticleKey) -> tuple[Move, Mark]:
        bridges, ends = self._bridges(move), []
        for i, start, end, variance in bridges:
            exponential = -jnp.log(key.uniform(key.step * np.uint32(len(bridges)) + np.uint32(i)))
            pushes = [
                inwards * deepest(inwards * (start - wall), inwards * (end - wall), variance, exponential)
                for inwards, wall in self._sides(i)
            ]
            ends.append(self._inside(i, sum(pushes, end)))
        return move._replace(end=self._with(move.end, ends)), mark


class Absorb(_Interval):
    """At its first touch of `low` or `high`, a particle stops for good, exactly on the wall.

    It stays in the law, so the mean of `x <= low` is the share lost. `component=None` means every
    component, and bounds broadcast over the components.
    """

    turn = 3
    loses = True

    @property
    def clocks(self) -> int:
        return 1

    def begin(self, x: Array, uniform: Array) -> tuple[Array, Mark]:
        return self._clipped(x), uniform[0]

    def apply(self, move: Move, mark: Mark, key: ParticleKey) -> tuple[Move, Mark]:
        """One uniform number decides a life: the mark is uniform given survival, and negative after."""
        alive, clock, survival, ends = mark >= 0, mark, jnp.ones((), float), []
        for i, start, end, variance in self._bridges(move):
            stop = end
            for inwards, wall in self._sides(i):
                chance = touch(inwards * (start - wall), inwards * (end - wall), variance)
                hits = (clock >= 0) & ((clock < chance) | (chance >= 1))
                clock = jnp.where(hits | (clock < 0), -1.0, (clock - chance) / (1 - chance))
                stop, survival = jnp.where(hits, wall, stop), survival * (1 - chance)
            # A state that is not finite must stay so, for the solver to see it.
            ends.append(self._inside(i, stop) + 0 * end)
        return move._replace(
            start=jnp.where(alive, move.start, move.origin),
            end=jnp.where(alive, self._with(move.end, ends), move.origin),
            variance=jnp.where(alive, move.variance, 0.0),
            lost=jnp.where(alive, move.lost + 1 - survival, 0.0),
        ), clock


@dataclasses.dataclass(frozen=True, eq=False)
class Reset(_Wall):
    """At its first touch of `threshold` from below, the component restarts at `to`.

    `component=None` means every component, each on its own, and bounds broadcast over the components.
    """

    threshold: ArrayLike
    to: ArrayLike
    component: Components = None

    leaves = ("threshold", "to")
    sides: ClassVar[dict[str, str]] = {"high": "threshold"}
    loses = True

    def __post_init__(self) -> None:
        self._check("to", "threshold")

    @property
    def clocks(self) -> int:
        return len(jnp.asarray(self.to))

    def begin(self, x: Array, uniform: Array) -> tuple[Array, Mark]:
        own = [
            jnp.where(one > top, to, one) for one, top, to in zip(self._own(x), *self._bounds, strict=True)
        ]
        return self._with(x, own), [(clock, jnp.zeros((), jnp.int32)) for clock in uniform]

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return jnp.asarray(self.threshold), jnp.asarray(self.to)

    def outside(self, x: Array) -> Array:
        return jnp.any(jnp.stack(self._own(x)) > self._bounds[0])

    def apply(self, move: Move, mark: Mark, key: ParticleKey) -> tuple[Move, Mark]:
        starts, ends, marks, lost = [], [], [], move.lost
        for (i, start, end, variance), origin in zip(
            self._bridges(move), self._own(move.origin), strict=True
        ):
            (clock, count), (top, to) = mark[i], (bound[i] for bound in self._bounds)
            chance = touch(top - start, top - end, variance)
            fires = (clock < chance) | (chance >= 1)
            # The motion after the touch goes on from `to`. What a jump carried past the threshold does not.
            drop = jnp.where(fires, to - top - jnp.maximum(start - jnp.maximum(top, origin), 0), 0)
            count = count + fires.astype(jnp.int32)
            clock = jnp.where(fires, key.uniform(count * len(mark) + i), (clock - chance) / (1 - chance))
            starts.append(jnp.where(fires, to, start))
            ends.append(end + drop)
            marks.append((clock, count))
            lost = lost + chance
        start, end = self._with(move.start, starts), self._with(move.end, ends)
        return move._replace(start=start, end=end, lost=lost), marks


@dataclasses.dataclass(frozen=True, eq=False)
class Periodic(_Wall):
    """The component wraps round, from `high` to `low`.

    `component=None` means every component, and bounds broadcast over the components.
    """

    low: ArrayLike
    high: ArrayLike
    component: Components = None

    leaves = ("low", "high")

    def __post_init__(self) -> None:
        self._check("low", "high")

    def period(self, component: int) -> tuple[Array, Array] | None:
        assert isinstance(self.component, tuple)
        if component not in self.component:
            return None
        place = self.component.index(component)
        return jnp.asarray(self.low)[place], jnp.asarray(self.high)[place]

    def _turns(self, x: Array) -> Array:
        """The whole periods that bring x inside."""
        bounds = zip(self._own(x), jnp.asarray(self.low), jnp.asarray(self.high), strict=True)
        own = [(low - high) * jnp.floor((one - low) / (high - low)) for one, low, high in bounds]
        return self._with(jnp.zeros_like(x), own)

    def begin(self, x: Array, uniform: Array) -> tuple[Array, Mark]:
        return x + self._turns(x), ()

    def apply(self, move: Move, mark: Mark, key: ParticleKey) -> tuple[Move, Mark]:
        return move.shifted(self._turns(move.end)), mark
