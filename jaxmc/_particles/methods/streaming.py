"""A cloud under a frozen law. Its particles are independent, so they stream through one block at a time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._model.interactions.base import Cloud
from jaxmc._model.interactions.summary import (
    Summaries,
    Summary,
    accumulate,
    accumulate_exactly,
    put_at,
    scale,
    take,
    zeros,
)
from jaxmc._particles.methods.block import Particles
from jaxmc._particles.methods.clouds import Clouds, Field, Index
from jaxmc._particles.scheme import loops
from jaxmc._particles.scheme.keys import stream
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.probes import Record
from jaxmc._particles.scheme.samplers import Bridge

_GUESSES = 16
"""A guess is only a starting point, so it is drawn on this many intervals and held between their ends."""


class History(NamedTuple):
    """One cloud at each time of its own grid, with its sign."""

    summaries: list[Summary]
    records: Record
    first_block: tuple[Array, Array]
    """States and masses at the horizon."""
    finite: Array


def first_guess(clouds: Clouds, times: Array) -> list[Summary]:
    """Iteration 0 at each of `times`: the model's guess, or else the initial law held still."""
    equation, cloud, horizon = clouds.equation, Index(0, 0), clouds.time(clouds.finest_steps)

    def add_block(index: Count, running: list[Summary]) -> list[Summary]:
        block = clouds.block(cloud, index)
        block = block._replace(source=block.source._replace(key_data=stream(clouds.seed.key_data, 0, 0)))

        def at(t: Array, running: list[Summary]) -> list[Summary]:
            if equation.guess is None:
                states = clouds.stepper.drawn(block)[0]
            else:
                states = jax.vmap(equation.guess, (0, None, None), -1)(
                    clouds.stepper.keys(block), t, equation.params
                )
            part = clouds.summarise(Cloud(t, states, clouds.stepper.present(block)))
            return accumulate(running, part, clouds.slot(index, 0))

        return jax.vmap(at)(horizon * jnp.linspace(0, 1, _GUESSES + 1), running)

    blocks = clouds.blocks_in(cloud)
    drawn = loops.bounded(blocks, blocks, add_block, zeros(clouds.nothing[0], _GUESSES + 1))
    nearest = jnp.round(_GUESSES * times / jnp.where(horizon > 0, horizon, 1)).astype(jnp.int32)
    return scale(
        jax.tree.map(lambda array: array[nearest], drawn), 1 / jnp.asarray(clouds.particles_in(cloud), float)
    )


def _added(
    clouds: Clouds, sums: tuple[Summaries, Summaries], row: Count, part: Summaries, slot: Count
) -> tuple:
    (running, lost), part = clouds.hardware.barrier((take(sums, row), part))
    return put_at(sums, (row,), accumulate_exactly(running, lost, part, slot), clouds.hardware)


def _run_block(clouds: Clouds, cloud: Index, index: Count, row: Count, frozen: Field, sums: tuple) -> tuple:
    """A block's paths, added to its cloud's history. Returns its particles at the horizon, and the sums."""
    block, gap = clouds.block(cloud, index), clouds.gap(cloud)

    def note(step: Count, particles: Particles, sums: tuple) -> tuple:
        now, slot = particles.cloud(clouds.time(step << gap)), clouds.slot(row, step)
        record = clouds.record(now, take(frozen, step << gap))
        return (
            _added(clouds, sums[0], step, clouds.summarise(now), slot),
            _added(clouds, sums[1], clouds.record_at(cloud, step)[1], record, slot),
        )

    def advance(step: Array, carry: tuple[Particles, Bridge, tuple]) -> tuple[Particles, Bridge, tuple]:
        (particles, bridge, sums), tick = carry, clouds.tick(cloud.grid, step)
        for stage in clouds.stepper.stages:
            particles, bridge = clouds.move(
                stage, block, particles, bridge, tick, take(frozen, (step + stage) << gap)
            )
        return particles, bridge, note(step + 1, particles, sums)

    particles, bridge = clouds.stepper.start(block, clouds.empty_bridge(1))
    carry = (particles, bridge, note(0, particles, sums))
    return loops.march(clouds.sizes.steps << cloud.grid, advance, carry)[::2]


def run_cloud(clouds: Clouds, cloud: Index, frozen: Field, row: Count) -> History:
    """`frozen` is the field at each finest step. In a summary of sites, its blocks begin at `row`."""
    layout, sizes, (no_summaries, no_record) = clouds.layout, clouds.sizes, clouds.nothing

    def add_block(index: Count, carry: tuple) -> tuple:
        sums, first, (whole, lost), finite = carry
        last, sums = _run_block(clouds, cloud, index, row + index, frozen, sums)
        first = jax.tree.map(functools.partial(jnp.where, index == 0), (last.at.x, last.masses), first)
        mass = accumulate_exactly(whole, lost, Summary(last.masses.sum()), 0)
        return sums, first, mass, finite & jnp.isfinite(last.at.x).all()

    blocks, room = clouds.blocks_in(cloud), take(clouds.stepper.room(1, layout.block), 0)
    most = -(-sizes.counts[:, cloud.level].max() // layout.block) if loops.is_fixed(sizes.levels) else blocks
    sums = ((zeros(no_summaries, layout.steps + 1),) * 2, (zeros(no_record, layout.records + 2),) * 2)
    start = (sums, (room.at.x, room.masses), (Summary(jnp.zeros((), float)),) * 2, jnp.array(True))
    ((summaries, _), (records, _)), first, (whole, _), finite = loops.bounded(blocks, most, add_block, start)
    return History(*scale((summaries, records), cloud.sign / whole.mass), first, finite)
