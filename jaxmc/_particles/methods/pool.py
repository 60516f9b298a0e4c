"""Whole clouds, held side by side: each operation is one map-and-sum over a cloud's blocks."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc._model.interactions.summary import (
    Summaries,
    Summary,
    accumulate,
    accumulate_exactly,
    put,
    scale,
    take,
    zeros,
)
from jaxmc._particles.methods.block import Block, Particles
from jaxmc._particles.methods.clouds import Clouds, Field, Index
from jaxmc._particles.scheme import loops
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.probes import Record
from jaxmc._particles.scheme.samplers import Bridge

_MOST_PLAIN_BLOCKS = 256
"""A plain sum of this many blocks rounds little, and a compensated one slows a step by a tenth."""


class Held(NamedTuple):
    """The particles of all clouds, by block."""

    particles: Particles
    bridge: Bridge
    weights: Float[Array, " clouds"]
    """Each cloud's sign over its whole mass, which therefore counts as exactly 1."""


class Pool:
    """The operations on held clouds."""

    def __init__(self, clouds: Clouds) -> None:
        self.clouds, self.room = clouds, 2 * clouds.layout.levels - 1
        self._counts = [clouds.blocks_in(Index(0, number)) for number in range(self.room)]
        self.starts = [sum(self._counts[:number]) for number in range(self.room)]

    def empty(self) -> Held:
        layout = self.clouds.layout
        particles = self.clouds.stepper.room(layout.blocks, layout.block)
        return Held(particles, self.clouds.empty_bridge(layout.blocks), jnp.zeros(self.room, float))

    def _over(
        self,
        held: Held,
        number: Count,
        step: Count,
        work: Callable[[Block, Particles, Bridge], tuple[Particles, Bridge, Summaries]],
        nothing: Summaries,
        when: Array | bool = True,
    ) -> tuple[Held, Summaries]:
        """`work` on each block of a cloud, and the sum of the summaries that it gives."""
        clouds, cloud = self.clouds, Index(0, number)
        start, count = (
            table[number] if loops.is_fixed(number) else take(jnp.array(table, jnp.int32), number)
            for table in (self.starts, self._counts)
        )

        def one(index: Count, old: Particles, carry: tuple) -> tuple[Particles, tuple]:
            (bridge, running, lost), slot = carry, clouds.slot(start + index, step)
            new, bridge, part = work(clouds.block(cloud, index, start + index), old, bridge)
            if not loops.is_fixed(count):
                # XLA copies the whole pool for a loop that only reads it, so these are written back.
                x, masses = clouds.hardware.barrier((new.at.x, new.masses))
                new = new._replace(at=new.at._replace(x=x), masses=masses)
            if lost is None:
                return new, (bridge, accumulate(running, part, slot), None)
            return new, (bridge, *accumulate_exactly(running, lost, part, slot))

        lost = zeros(nothing) if clouds.layout.blocks > _MOST_PLAIN_BLOCKS else None
        count = count if loops.is_fixed(count) else jnp.where(when, count, 0)
        carry = (held.bridge, zeros(nothing), lost)
        particles, (bridge, total, _) = loops.map_and_sum(
            held.particles, start, count, one, carry, clouds.hardware
        )
        return Held(particles, bridge, held.weights), total

    def start(self, held: Held, number: Count) -> tuple[Held, list[Summary]]:
        """Draw a cloud, and summarise it."""
        clouds, t = self.clouds, self.clouds.time(0)

        def work(block: Block, _: Particles, bridge: Bridge) -> tuple[Particles, Bridge, tuple]:
            new, bridge = clouds.stepper.start(block, bridge)
            return new, bridge, (clouds.summarise(new.cloud(t)), Summary(new.masses.sum()))

        held, (summaries, whole) = self._over(
            held, number, 0, work, (clouds.nothing[0], Summary(jnp.zeros((), float)))
        )
        weight = Index(0, number).sign / whole.mass
        return held._replace(weights=put(held.weights, number, weight)), scale(summaries, weight)

    def move(
        self, held: Held, number: Count, step: Count, stage: int, field: Field
    ) -> tuple[Held, list[Summary]]:
        """Take a cloud through one stage of a step, and summarise it there."""
        clouds, tick = self.clouds, self.clouds.tick(Index(0, number).grid, step)

        def work(block: Block, old: Particles, bridge: Bridge) -> tuple[Particles, Bridge, list[Summary]]:
            new, bridge = clouds.move(stage, block, old, bridge, tick, field)
            return new, bridge, clouds.summarise(new.cloud(tick.t + tick.h))

        held, summaries = self._over(held, number, step + 1, work, clouds.nothing[0])
        return held, scale(summaries, take(held.weights, number))

    def record(
        self, held: Held, number: Count, step: Count, field: Field, when: Array | bool
    ) -> tuple[Held, Record]:
        """The probe's record of a cloud that stands at one of its steps."""
        clouds = self.clouds
        t = clouds.time(step << clouds.gap(Index(0, number)))

        def work(block: Block, particles: Particles, bridge: Bridge) -> tuple[Particles, Bridge, Record]:
            return particles, bridge, clouds.record(particles.cloud(t), field)

        held, record = self._over(held, number, step, work, clouds.nothing[1], when)
        return held, scale(record, take(held.weights, number))

    def first_blocks(self, held: Held) -> tuple[Array, Array]:
        """The states and the masses in each cloud's first block."""
        starts = jnp.array(self.starts, jnp.int32)
        states, masses = (
            jnp.take(a, starts, 0, mode="clip") for a in (held.particles.at.x, held.particles.masses)
        )
        return states, masses
