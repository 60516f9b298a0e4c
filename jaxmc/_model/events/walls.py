"""Walls, met in continuous time.

Looking only at the ends of steps misses the paths that touch a wall in between, a bias of order ½. Between
its ends a step is a Brownian bridge, for which `bridge.py` has the touch and the lowest point.
"""

import dataclasses
import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._jax.tracing.values import chosen_component, finite_array, float_type, is_traced
from jaxmc._model.events.base import Boundary, End, Mark, Move, ParticleKey
from jaxmc._model.events.bridge import central_touch_time, deepest, touch, touch_time

Components = int | tuple[int, ...] | None

_FAR = 1e18
"""A wall at infinity stands here, where no particle goes and float32 can still square a distance."""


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

    def line_ends(self) -> dict[str, End]:
        return {side: End(np.ravel(getattr(self, side))[0], self.loses) for _, side in self.guards()}

    def _inside(self, i: int, x: Array) -> Array:
        for inwards, wall in self._sides(i):
            x = jnp.maximum(x, wall) if inwards > 0 else jnp.minimum(x, wall)
        return x

    def confined(self, x: Array) -> Array:
        return self._with(x, [self._inside(i, one) for i, one in enumerate(self._own(x))])

    def outside(self, x: Array) -> Array:
        return jnp.any(self.confined(x) != x)


class Reflect(_Interval):
    """A reflecting wall at `low`, at `high`, or at both.

    `component=None` means every component, and bounds broadcast over the components.
    """

    turn = 2
    """It acts after a reset, whose motion may go on across this wall."""
    differentiable = True

    def begin(self, x: Array, uniform: Array) -> tuple[Array, Mark]:
        return self.confined(x), ()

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
        return self.confined(x), uniform[0]

    def apply(self, move: Move, mark: Mark, key: ParticleKey) -> tuple[Move, Mark]:
        """One uniform number decides a life: the mark is uniform given survival, and negative after."""
        alive, clock, survival = mark >= 0, mark, jnp.ones((), float)
        met, walls = [jnp.zeros((), float)] * 3, []
        for i, start, end, variance in self._bridges(move):
            stops, stop = jnp.zeros((), bool), end
            for inwards, wall in self._sides(i):
                bridge = (inwards * (start - wall), inwards * (end - wall), variance)
                chance = touch(*bridge)
                hits = (clock >= 0) & ((clock < chance) | (chance >= 1))
                clock = jnp.where(hits | (clock < 0), -1.0, (clock - chance) / (1 - chance))
                stops, stop, survival = stops | hits, jnp.where(hits, wall, stop), survival * (1 - chance)
                met = [jnp.where(hits, new, old) for new, old in zip(bridge, met, strict=True)]
            walls.append((stops, stop))
        end = jnp.where(clock < 0, _cut_short(move, met, key), move.end) if move.end.size > 1 else move.end
        ends = [self._inside(i, jnp.where(*walls[i], own)) for i, own in enumerate(self._own(end))]
        return move._replace(
            start=jnp.where(alive, move.start, move.origin),
            # A state that is not finite must stay so, for the solver to see it.
            end=jnp.where(alive, self._with(end, ends) + 0 * move.end, move.origin),
            noise=jnp.where(alive, move.noise, 0.0),
            variance=jnp.where(alive, move.variance, 0.0),
            lost=jnp.where(alive, move.lost + 1 - survival, 0.0),
        ), clock

    def stopping_rate(self, move: Move) -> Array:
        rates, drifts = [], self._own(move.drift(move.start))
        for i, start, _, variance in self._bridges(move):
            for inwards, wall in self._sides(i):
                distance = inwards * (start - wall)
                speed = variance / move.h / distance + jnp.maximum(-inwards * drifts[i], 0)
                rates.append(jnp.where(distance > 0, speed / distance, jnp.inf))
        return jnp.stack(rates).max()


def _cut_short(move: Move, bridge: list[Array], key: ParticleKey) -> Array:
    """The state when this bridge first touches its wall. So a clock in the state stops in continuous time.

    Only the drift is cut short. The noise is a martingale, and a share of it would not be. The state stays
    between the step's ends, and so inside the other walls.
    """
    normal = math.sqrt(2) * erfinv(key.uniform(jnp.uint32(0)))
    before, after, variance = bridge
    share = touch_time(before, after, variance, normal, key.uniform(jnp.uint32(1)))
    state = move.start + share * (move.end - move.start) + (1 - share) * move.noise
    return jnp.clip(state, jnp.minimum(move.start, move.end), jnp.maximum(move.start, move.end))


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

    def line_ends(self) -> dict[str, End]:
        return {"high": End(np.ravel(self.threshold)[0], loses=True, landing=np.ravel(self.to)[0])}

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return jnp.asarray(self.threshold), jnp.asarray(self.to)

    def outside(self, x: Array) -> Array:
        return jnp.any(jnp.stack(self._own(x)) > self._bounds[0])

    def span(self, component: int) -> tuple[Array, Array] | None:
        assert isinstance(self.component, tuple)
        if component not in self.component:
            return None
        top, to = (bound[self.component.index(component)] for bound in self._bounds)
        return to, top

    def repeat_rate(self, move: Move) -> Array:
        top, to = self._bounds
        return (jnp.stack(self._own(move.drift(self._with(move.start, list(to))))) / (top - to)).max()

    def apply(self, move: Move, mark: Mark, key: ParticleKey) -> tuple[Move, Mark]:
        """The rest of the step goes on from `to`, with the coefficients there.

        Those before the touch may be far larger, as in a spike, and must not be carried past the reset.
        """
        (tops, tos), bridges = self._bounds, self._bridges(move)
        fired, marks, lost = [], [], move.lost
        for i, start, end, variance in bridges:
            (clock, count), chance = mark[i], touch(tops[i] - start, tops[i] - end, variance)
            fires = (clock < chance) | (chance >= 1)
            count = count + fires.astype(jnp.int32)
            clock = jnp.where(fires, key.uniform(count * len(mark) + i), (clock - chance) / (1 - chance))
            fired.append(fires)
            marks.append((clock, count))
            lost = lost + chance
        restart = self._with(move.start, [jnp.where(fired[i], tos[i], start) for i, start, *_ in bridges])
        # With one component only `to` matters, where a scalar's coefficients are the same for all particles.
        there = restart if len(bridges) > 1 else self._with(move.start, list(tos))
        drifts, restarted = self._own(move.drift(there)), self._own(move.variance_at(there))
        ends, noises, variances = [], self._own(move.noise), []
        for (i, start, end, variance), origin in zip(bridges, self._own(move.origin), strict=True):
            share = central_touch_time(tops[i] - start, tops[i] - end)
            noise = (1 - share) * noises[i] - 2 * share * jnp.maximum(tops[i] - end, 0)
            noise *= jnp.sqrt(restarted[i] / jnp.where(variance > 0, variance, jnp.inf))
            # What the last step left above the threshold is carried on. What a jump took there is not.
            left = jnp.maximum(jnp.minimum(start, origin) - tops[i], 0)
            ends.append(jnp.where(fired[i], tos[i] + left + (1 - share) * move.h * drifts[i] + noise, end))
            noises[i] = jnp.where(fired[i], noise, noises[i])
            variances.append(jnp.where(fired[i], (1 - share) * restarted[i], variance))
        return move._replace(
            start=restart,
            end=self._with(move.end, ends),
            noise=self._with(move.noise, noises),
            variance=self._with(move.variance, variances),
            lost=lost,
        ), marks


@dataclasses.dataclass(frozen=True, eq=False)
class Periodic(_Wall):
    """The component wraps round, from `high` to `low`.

    `component=None` means every component, and bounds broadcast over the components.
    """

    low: ArrayLike
    high: ArrayLike
    component: Components = None

    leaves = ("low", "high")
    turn = 4
    """It acts after an absorption, which may take back a part of the step."""

    def __post_init__(self) -> None:
        self._check("low", "high")

    def period(self, component: int) -> tuple[Array, Array] | None:
        assert isinstance(self.component, tuple)
        if component not in self.component:
            return None
        place = self.component.index(component)
        return jnp.asarray(self.low)[place], jnp.asarray(self.high)[place]

    def line_ends(self) -> dict[str, End]:
        return {side: End(np.ravel(getattr(self, side))[0], wraps=True) for side in self.sides}

    def _turns(self, x: Array) -> Array:
        """The whole periods that bring x inside."""
        bounds = zip(self._own(x), jnp.asarray(self.low), jnp.asarray(self.high), strict=True)
        own = [(low - high) * jnp.floor((one - low) / (high - low)) for one, low, high in bounds]
        return self._with(jnp.zeros_like(x), own)

    def begin(self, x: Array, uniform: Array) -> tuple[Array, Mark]:
        return x + self._turns(x), ()

    def apply(self, move: Move, mark: Mark, key: ParticleKey) -> tuple[Move, Mark]:
        return move.shifted(self._turns(move.end)), mark
