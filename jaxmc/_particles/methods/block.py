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
from jaxmc._model.events.base import Boundary, Mark, ParticleKey
from jaxmc._model.interactions.base import Cloud, Operators, Prepared, Setting
from jaxmc._model.interactions.grid import Grid
from jaxmc._model.interactions.summary import zeros
from jaxmc._particles.scheme.disturbance import Disturbance
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.samplers import Bridge, Brownian, Sampler, Source
from jaxmc._particles.scheme.steps import Moved, Scheme, Step

Result = TypeVar("Result")
PreparedLaw = list[Prepared]
"""The law at one time, in the form from which each interaction evaluates its m at any state."""

_U = np.uint32
_KEYS, _JITTER, _SALT, _EVENTS = range(4)
"""The labels of the keys that are derived from a block's stream, one for each use."""
_BY_PARTICLE, _BY_STEP = _U(0xC13FA9A9), _U(0x91E10DA5)
"""2³²/ρ and 2³²/ρ², for the plastic number ρ: a lattice that spreads the jitter over particles and steps."""


class Particles(NamedTuple):
    """The particles of a block, which lie along the last axis of every array."""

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
    """Its Brownian paths are resolved into 2^depth steps."""
    used: Count
    """How many of its places hold a particle."""
    offset: Count
    """Its first slot in the bridge."""


class TimeStep(NamedTuple):
    """Step number `step` of a cloud, from t to t + h."""

    step: Array
    t: Array
    h: Array
    common: Float[Array, " r0"]
    """The increment of the common noise."""
    disturbance: Disturbance | None = None
    common_time: Array | None = None
    """With jitter, when all particles read the common diffusion. At times of their own they would part."""

    def within(self, place: Array) -> Array:
        """The time at a place from -1 to 1. It stays clear of the ends, where a pulse may begin."""
        margin = jnp.minimum(4 * jnp.finfo(place.dtype).eps * (self.t + self.h), self.h / 2)
        return self.t + self.h / 2 + (self.h / 2 - margin) * place


def operators_of(equation: Equation, grid: Grid | None, hardware: Hardware) -> Operators:
    """The equation's interactions, told of the grid and of the walls that bound each component."""
    state, walls = equation.traits.state, [one for one in equation.events if isinstance(one, Boundary)]
    periods = (next(filter(None, (wall.period(i) for wall in walls)), None) for i in range(math.prod(state)))
    ends = (tuple(filter(None, (wall.ends(i) for wall in walls))) for i in range(math.prod(state)))
    setting = Setting(equation.params, state, grid, hardware, tuple(periods), tuple(ends))
    return Operators(equation.interactions, setting)


@dataclasses.dataclass(frozen=True)
class Stepper:
    """Starts a block of particles and steps it, by one scheme and with one sampler's noise."""

    equation: Equation
    operators: Operators
    scheme: Scheme
    sampler: Sampler
    tamed: bool
    jitter: bool
    compensated: bool = False

    @property
    def stages(self) -> range:
        return range(len(self.scheme.stages))

    @property
    def _start_dimensions(self) -> int:
        return self.equation.initial.dimensions + sum(event.clocks for event in self.equation.events)

    def each(self, function: Callable[..., Result], axes: tuple) -> Callable[..., Result]:
        """A function of one particle, for a block of them."""
        return jax.vmap(function, axes, -1)

    def _brownian(self, block: Block) -> Brownian:
        noises = self.equation.traits.noises
        return Brownian(block.source, noises, self._start_dimensions, block.depth, block.offset)

    def keys(self, block: Block) -> Array:
        """A JAX key for each particle, for a law that the user gives as a function."""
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
            # From (-1, 1) to (0, 1), without rounding up to 1.
            unit = own / 2 + 0.5 - jnp.where(own > 0, jnp.finfo(jnp.result_type(float)).epsneg, 0)
            x, mark = event.begin(x, unit)
            marks, uniform = [*marks, mark], uniform[event.clocks :]
        losses = jnp.zeros((), float) if any(one.needs_losses for one in equation.interactions) else None
        dw = jnp.zeros(equation.traits.noises, float) if len(self.stages) > 1 else None
        at = self.scheme.blank(equation, x)._replace(lost=jnp.zeros_like(x) if self.compensated else None)
        return Particles(at, jnp.ones((), float), marks, losses, dw)

    def empty(self, blocks: int, size: int) -> Particles:
        """Buffers of zeros for this many blocks of particles."""
        clocks = self._start_dimensions - self.equation.initial.dimensions
        shapes = (self.equation.traits.state, (clocks,))
        examples = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes)
        one = jax.eval_shape(self._first, *examples)
        return zeros(jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape, size), a.dtype), one), blocks)

    def _draws(self, draw: Callable[..., Result], block: Block) -> tuple[Result, Float[Array, "clocks n"]]:
        law, uniform = self.equation.initial, self.sampler.uniform(block.source, 0, self._start_dimensions)
        keys = self.keys(block) if law.needs_key else None
        draws = jax.vmap(draw, (-1, 0, None), -1)(uniform[: law.dimensions], keys, self.equation.params)
        return draws, uniform[law.dimensions :]

    def drawn(self, block: Block) -> tuple[Float[Array, "*state n"], Float[Array, "clocks n"]]:
        """States drawn from the initial law, and the uniform numbers that set the events' clocks."""
        return self._draws(self.equation.initial.draw, block)

    def outside(self, states: Float[Array, "*state n"]) -> Float[Array, " events"]:
        """The share of these starts that each event does not admit."""
        return jnp.array([jax.vmap(one.outside, -1)(states).mean() for one in self.equation.events], float)

    def begun(self, states: Array, clocks: Array) -> Particles:
        return jax.vmap(self._first, -1, -1)(states, clocks)  # type: ignore[no-any-return]

    def weighted(self, block: Block) -> tuple[Array, Array, Float[Array, " n"]]:
        """What `drawn` gives, as the sampler favours it, and the masses."""
        if not (self.sampler.favours_rare and self.equation.has_rare_starts):
            return *self.drawn(block), self.present(block)
        (states, masses), clocks = self._draws(self.equation.initial.draw_favoured, block)
        return states, clocks, masses * self.present(block)

    def _hastened(self, marks: list[Mark]) -> tuple[list[Mark], Array]:
        events = self.equation.events
        among = sum(event.may_be_rare for event in events)
        pairs = [event.hastened(mark, among) for event, mark in zip(events, marks, strict=True)]
        return [mark for mark, _ in pairs], jnp.stack([mass for _, mass in pairs]).prod()

    def start(self, block: Block, bridge: Bridge) -> tuple[Particles, Bridge]:
        states, clocks, masses = self.weighted(block)
        particles = self.begun(states, clocks)
        if self.sampler.favours_rare and any(event.may_be_rare for event in self.equation.events):
            marks, importance = jax.vmap(self._hastened, -1, -1)(particles.marks)
            particles, masses = particles._replace(marks=marks), masses * importance
        if self.equation.traits.noises:
            bridge, importance = self.sampler.begin(self._brownian(block), bridge)
            masses = masses * importance
        return block.source.hardware.barrier(self._arranged(particles._replace(masses=masses))), bridge

    def _arranged(self, particles: Particles) -> Particles:
        x = self.sampler.arrange(particles.at.x, particles.masses)
        return particles._replace(at=particles.at._replace(x=x))

    def noise(self, block: Block, bridge: Bridge, now: TimeStep) -> tuple[Float[Array, "r n"], Bridge]:
        """The Brownian increments of a step."""
        if not self.equation.traits.noises:
            return jnp.zeros((0, block.source.size), float), bridge
        bridge, unit = self.sampler.increment(self._brownian(block), bridge, now.step)
        if now.disturbance is not None:
            unit = now.disturbance.heated(unit, block.source.particles)
        return jnp.sqrt(now.h) * unit, bridge

    def _time(self, stage: int, block: Block, now: TimeStep) -> Array:
        """When a stage reads the coefficients: at the step's ends, or with jitter at antithetic times."""
        if not self.jitter:
            return now.t + stage * now.h
        shift = related(block.source.key_data, _JITTER)[0] + now.step.astype(_U) * _BY_STEP
        return now.within((1 - 2 * stage) * centred(block.source.particles * _BY_PARTICLE + shift))

    def _after_events(
        self, step: Step, old: Particles, end: Moved, m: list[Array], key: ParticleKey
    ) -> Particles:
        origin = old.at.x if end.origin is None else end.origin
        move, marks = (
            step.move(old.at.x, m)._replace(origin=origin, start=origin, end=end.x, rounded=end.lost),
            [],
        )
        for number, (event, mark) in enumerate(zip(self.equation.events, old.marks, strict=True)):
            own_key = key._replace(key_data=related(key.key_data, _EVENTS + number))
            move, mark = event.apply(move, mark, own_key)
            marks.append(mark)
        losses = None if old.losses is None else move.lost / step.h
        return old._replace(at=end._replace(x=move.end, lost=move.rounded), marks=marks, losses=losses)

    def stage(
        self, stage: int, block: Block, old: Particles, dw: Array, now: TimeStep, law: PreparedLaw
    ) -> Particles:
        """Take every particle through one stage of the scheme, and after the last through the events."""
        source, is_last = block.source, stage == self.stages[-1]
        # Steps of different sizes get different labels, and so independent random numbers.
        label = (now.step + (1 << block.depth)).astype(_U)
        salt = mix(related(source.key_data, _SALT)[0] + label)
        law, law_axes = self.operators.deal(law, source.first // _U(source.size), salt + _U(stage))
        times = [self._time(one, block, now) for one in ([stage, 0] if self.jitter and stage else [stage])]
        times, now, law = source.hardware.barrier((times, now, law))
        count = is_last * self.scheme.rademacher(self.equation)
        rademacher = self.sampler.rademacher(self._brownian(block), now.step, count)

        def one(
            t: list[Array], own: Particles, dw: Array, rademacher: Array, number: Array, law: PreparedLaw
        ) -> Particles:
            mean_field = functools.partial(self.operators.evaluate, law)
            noise_times = (t[-1], t[-1] if now.common_time is None else now.common_time)
            step = Step(
                self.equation, mean_field, t[0], now.h, dw, now.common, rademacher, self.tamed, noise_times
            )
            m = step.mean_field(own.at.x)
            end = self.scheme.stages[stage](step, own.at, m)
            if is_last and now.disturbance is not None:
                end = end._replace(x=now.disturbance.moved(end.x, number))
                own = own._replace(marks=now.disturbance.hurried(self.equation.events, own.marks, number))
            if is_last and self.equation.events:
                return self._after_events(step, own, end, m, ParticleKey(source.key_data, number, label))
            return own._replace(at=end)

        axes = (0 if self.jitter else None, -1, -1, -1, 0, law_axes)
        new = self.each(one, axes)(times, old, dw, rademacher, source.particles, law)
        if not is_last:
            return old._replace(at=source.hardware.barrier(new.at), dw=dw)
        x, lost, marks, losses = source.hardware.barrier((new.at.x, new.at.lost, new.marks, new.losses))
        return self._arranged(old._replace(at=old.at._replace(x=x, lost=lost), marks=marks, losses=losses))
