"""A block of particles: how it starts, and how it takes one stage of a step."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.keys import as_key, centred, mix, related, threefry
from jaxmc._model.equation import Equation
from jaxmc._model.events.base import Boundary, Mark, Move, ParticleKey
from jaxmc._model.interactions.base import Cloud, Operators, Prepared, Setting
from jaxmc._model.interactions.grid import Grid
from jaxmc._model.interactions.summary import zeros
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.samplers import Bridge, Sampler, Source, Walk
from jaxmc._particles.scheme.steps import Moved, Scheme, Step

Result = TypeVar("Result")

_U = np.uint32
_KEYS, _JITTER, _WORDS, _EVENTS = range(4)
"""The uses of a stream, besides the sampler's."""


class Particles(NamedTuple):
    """Every array has the particles on its last axis."""

    at: Moved
    masses: Float[Array, " n"]
    """Relative weights, and 0 for the places at the end that hold no particle."""
    marks: list[Mark]
    losses: Float[Array, " n"] | None
    dw: Float[Array, "r n"] | None
    """The step's noise, kept for a second stage."""

    def cloud(self, t: Array) -> Cloud:
        return Cloud(t, self.at.x, self.masses, self.losses)


class Block(NamedTuple):
    """Where some particles of one cloud find their random inputs.

    The fine and the coarse block of the same particles have the same source, and so share their
    initial values and their Brownian path.
    """

    source: Source
    depth: Count
    used: Count
    """How many of its places hold a particle."""
    offset: Count
    """Its first slot among the bridge's nodes."""


class TimeStep(NamedTuple):
    """One step of a cloud."""

    step: Array
    t: Array
    h: Array
    common: Float[Array, " r0"]
    """The increment of the common noise."""


def operators_of(equation: Equation, grid: Grid | None, hardware: Hardware) -> Operators:
    state, walls = equation.traits.state, [one for one in equation.events if isinstance(one, Boundary)]
    periods = (next(filter(None, (wall.period(i) for wall in walls)), None) for i in range(math.prod(state)))
    ends = (tuple(filter(None, (wall.ends(i) for wall in walls))) for i in range(math.prod(state)))
    setting = Setting(equation.params, state, grid, hardware, tuple(periods), tuple(ends))
    return Operators(equation.interactions, setting)


@dataclasses.dataclass(frozen=True)
class Stepper:
    """An equation with a scheme and a sampler."""

    equation: Equation
    operators: Operators
    scheme: Scheme
    sampler: Sampler
    tamed: bool
    jitter: bool

    @property
    def stages(self) -> range:
        return range(len(self.scheme.stages))

    @property
    def _skip(self) -> int:
        return self.equation.initial.dimensions + sum(event.clocks for event in self.equation.events)

    def each(self, function: Callable[..., Result], axes: tuple) -> Callable[..., Result]:
        """A function of one particle, for a block of them."""
        traits = self.equation.traits
        return self.operators.setting.hardware.each(function, axes, matrices=traits.matrix_noise)

    def _walk(self, block: Block) -> Walk:
        return Walk(block.source, self.equation.traits.noises, self._skip, block.depth, block.offset)

    def keys(self, block: Block) -> Array:
        """A key for each particle, for a law that the user gives as a function."""
        numbers = block.source.particles
        return as_key(jnp.stack(threefry(related(block.source.key_data, _KEYS), numbers, 0 * numbers), -1))

    def present(self, block: Block) -> Array:
        """1 for each place that holds a particle, and 0 for the rest."""
        places = jnp.arange(block.source.size, dtype=jnp.int32)
        return (places < block.source.hardware.barrier(block.used)).astype(float)

    def _first(self, x: Array, uniform: Array) -> Particles:
        """One particle that starts at x."""
        equation, marks = self.equation, list[Mark]()
        for event in equation.events:
            own = uniform[: event.clocks]
            x, mark = event.begin(
                x, own / 2 + 0.5 - jnp.where(own > 0, jnp.finfo(jnp.result_type(float)).epsneg, 0)
            )
            marks, uniform = [*marks, mark], uniform[event.clocks :]
        losses = jnp.zeros((), float) if any(one.needs_losses for one in equation.interactions) else None
        dw = jnp.zeros(equation.traits.noises, float) if len(self.stages) > 1 else None
        return Particles(self.scheme.blank(equation, x), jnp.ones((), float), marks, losses, dw)

    def room(self, blocks: int, size: int) -> Particles:
        """For this many blocks."""
        clocks = self._skip - self.equation.initial.dimensions
        examples = (
            jax.ShapeDtypeStruct(shape, jnp.result_type(float))
            for shape in (self.equation.traits.state, (clocks,))
        )
        one = jax.eval_shape(self._first, *examples)
        return zeros(jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape, size), a.dtype), one), blocks)

    def drawn(self, block: Block) -> tuple[Float[Array, "*state n"], Float[Array, "clocks n"]]:
        """States from the initial law, which takes the first dimensions, and the numbers that follow them."""
        law, uniform = self.equation.initial, self.sampler.uniform(block.source, 0, self._skip)
        keys = self.keys(block) if law.needs_key else None
        return jax.vmap(law.draw, (-1, 0, None), -1)(
            uniform[: law.dimensions], keys, self.equation.params
        ), uniform[law.dimensions :]

    def outside(self, states: Float[Array, "*state n"]) -> Float[Array, " events"]:
        """The share of these starts that each event does not admit."""
        return jnp.array([jax.vmap(one.outside, -1)(states).mean() for one in self.equation.events], float)

    def begun(self, states: Array, clocks: Array) -> Particles:
        return jax.vmap(self._first, -1, -1)(states, clocks)  # type: ignore[no-any-return]

    def start(self, block: Block, bridge: Bridge) -> tuple[Particles, Bridge]:
        particles, masses = self.begun(*self.drawn(block)), self.present(block)
        if self.equation.traits.noises:
            bridge, importance = self.sampler.begin(self._walk(block), bridge)
            masses = masses * importance
        return block.source.hardware.barrier(self._arranged(particles._replace(masses=masses))), bridge

    def _arranged(self, particles: Particles) -> Particles:
        return particles._replace(
            at=particles.at._replace(x=self.sampler.arrange(particles.at.x, particles.masses))
        )

    def noise(self, block: Block, bridge: Bridge, tick: TimeStep) -> tuple[Float[Array, "r n"], Bridge]:
        """The Brownian increments of a step."""
        if not self.equation.traits.noises:
            return jnp.zeros((0, block.source.size), float), bridge
        bridge, unit = self.sampler.increment(self._walk(block), bridge, tick.step)
        return jnp.sqrt(tick.h) * unit, bridge

    def _time(self, stage: int, block: Block, tick: TimeStep) -> Array:
        """The step's start and then its end; or a random time within it, and then its mirror image."""
        if not self.jitter:
            return tick.t + stage * tick.h
        shift = related(block.source.key_data, _JITTER)[0] + tick.step.astype(_U) * _U(0x91E10DA5)
        lattice = centred(block.source.particles * _U(0xC13FA9A9) + shift)
        return tick.t + tick.h * (1 + (1 - 2 * stage) * lattice) / 2

    def _after_events(
        self, step: Step, old: Particles, end: Moved, m: list[Array], key: ParticleKey
    ) -> Particles:
        origin = old.at.x if end.origin is None else end.origin
        nothing, variance, marks = jnp.zeros((), float), step.variance(old.at.x, m), []
        move = Move(step.t, step.h, m, self.equation.params, origin, origin, end.x, variance, nothing)
        for number, (event, mark) in enumerate(zip(self.equation.events, old.marks, strict=True)):
            move, mark = event.apply(
                move, mark, key._replace(key_data=related(key.key_data, _EVENTS + number))
            )
            marks.append(mark)
        losses = None if old.losses is None else move.lost / step.h
        return old._replace(at=end._replace(x=move.end), marks=marks, losses=losses)

    def stage(
        self, stage: int, block: Block, old: Particles, dw: Array, tick: TimeStep, field: list[Prepared]
    ) -> Particles:
        """One stage under a prepared field. The events follow the last."""
        source, is_last = block.source, stage == self.stages[-1]
        label = (tick.step + (1 << block.depth)).astype(_U)
        salt = mix(related(source.key_data, _WORDS)[0] + label)
        field, field_axes = self.operators.deal(field, source.first // _U(source.size), salt + _U(stage))
        times, tick, field = source.hardware.barrier((self._time(stage, block, tick), tick, field))
        rademacher = self.sampler.rademacher(
            self._walk(block), tick.step, is_last * self.scheme.rademacher(self.equation)
        )

        def one(
            t: Array, own: Particles, dw: Array, rademacher: Array, number: Array, field: list[Prepared]
        ) -> Particles:
            mean_field = functools.partial(self.operators.evaluate, field)
            step = Step(self.equation, mean_field, t, tick.h, dw, tick.common, rademacher, self.tamed)
            m = step.mean_field(own.at.x)
            end = self.scheme.stages[stage](step, own.at, m)
            if is_last and self.equation.events:
                return self._after_events(step, own, end, m, ParticleKey(source.key_data, number, label))
            return own._replace(at=end)

        axes = (0 if self.jitter else None, -1, -1, -1, 0, field_axes)
        new = self.each(one, axes)(times, old, dw, rademacher, source.particles, field)
        if not is_last:
            return old._replace(at=source.hardware.barrier(new.at), dw=dw)
        x, marks, losses = source.hardware.barrier((new.at.x, new.marks, new.losses))
        return self._arranged(old._replace(at=old.at._replace(x=x), marks=marks, losses=losses))
