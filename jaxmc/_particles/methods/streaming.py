"""A cloud under a frozen law. Its particles are independent, so they stream through one block at a time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._model.interactions import summary
from jaxmc._model.interactions.base import Cloud
from jaxmc._model.interactions.summary import Summaries, Summary, put_at, scale, take, zeros
from jaxmc._particles.methods.block import Particles, PreparedLaw
from jaxmc._particles.methods.clouds import Clouds, Index
from jaxmc._particles.scheme import loops
from jaxmc._particles.scheme.keys import stream
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.probes import Record
from jaxmc._particles.scheme.samplers import Bridge

_GUESSES = 16
"""A guess is only a starting point, so it is drawn on this many intervals and held between their ends."""


class SignedMeasure(NamedTuple):
    """A cloud with its sign, or a sum of such clouds, over time."""

    summaries: list[Summary]
    records: Record
    first_block: tuple[Array, Array]
    """The states and the masses at the horizon in the cloud's first block; in a sum, in each cloud's."""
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
                keys = clouds.stepper.keys(block)
                states = jax.vmap(equation.guess, (0, None, None), -1)(keys, t, equation.params)
            part = clouds.summarise(Cloud(t, states, clouds.stepper.present(block)))
            return summary.accumulate(running, part, clouds.slot(index, 0))

        return jax.vmap(at)(horizon * jnp.linspace(0, 1, _GUESSES + 1), running)

    blocks = clouds.blocks_in(cloud)
    drawn = loops.bounded(blocks, blocks, add_block, zeros(clouds.shapes[0], _GUESSES + 1))
    nearest = jnp.round(_GUESSES * times / jnp.where(horizon > 0, horizon, 1)).astype(jnp.int32)
    weight = 1 / jnp.asarray(clouds.particles_in(cloud), float)
    return scale(jax.tree.map(lambda array: array[nearest], drawn), weight)


def _added(clouds: Clouds, sums: tuple, row: Count, part: Summaries, slot: Count) -> tuple:
    """Compensated sums by time, with one block's summaries added to one row."""
    (running, lost), part = clouds.hardware.barrier((take(sums, row), part))
    return put_at(sums, (row,), summary.accumulate_exactly(running, lost, part, slot), clouds.hardware)


def _run_block(
    clouds: Clouds, cloud: Index, index: Count, row: Count, frozen: PreparedLaw, sums: tuple
) -> tuple:
    """Take a block to the horizon, adding it to the sums at each step. Returns its particles and the sums."""
    block, gap = clouds.block(cloud, index), clouds.gap(cloud)

    def note(step: Count, particles: Particles, sums: tuple) -> tuple:
        now, slot = particles.cloud(clouds.time(step << gap)), clouds.slot(row, step)
        record = clouds.record(now, take(frozen, step << gap))
        return (
            _added(clouds, sums[0], step, clouds.summarise(now), slot),
            _added(clouds, sums[1], clouds.record_at(cloud, step)[1], record, slot),
        )

    def advance(step: Array, carry: tuple[Particles, Bridge, tuple]) -> tuple[Particles, Bridge, tuple]:
        (particles, bridge, sums), now = carry, clouds.time_step(cloud.step_level, step)
        for stage in clouds.stepper.stages:
            law = take(frozen, (step + stage) << gap)
            particles, bridge = clouds.move(stage, block, particles, bridge, now, law)
        return particles, bridge, note(step + 1, particles, sums)

    particles, bridge = clouds.stepper.start(block, clouds.empty_bridge(1))
    carry = (particles, bridge, note(0, particles, sums))
    return loops.march(clouds.sizes.steps << cloud.step_level, advance, carry)[::2]


def run_cloud(clouds: Clouds, cloud: Index, frozen: PreparedLaw, row: Count) -> SignedMeasure:
    """A cloud at each of its steps, under the law `frozen` at each finest step. Its slots begin at `row`."""
    layout, sizes, (summary_shapes, record_shapes) = clouds.layout, clouds.sizes, clouds.shapes

    def add_block(index: Count, carry: tuple) -> tuple:
        sums, first, (whole, lost), finite = carry
        last, sums = _run_block(clouds, cloud, index, row + index, frozen, sums)
        first = jax.tree.map(functools.partial(jnp.where, index == 0), (last.at.x, last.masses), first)
        mass = summary.accumulate_exactly(whole, lost, Summary(last.masses.sum()), 0)
        return sums, first, mass, finite & jnp.isfinite(last.at.x).all()

    blocks, blank = clouds.blocks_in(cloud), take(clouds.stepper.empty(1, layout.block), 0)
    most = -(-sizes.counts[:, cloud.level].max() // layout.block) if loops.is_fixed(sizes.levels) else blocks
    sums = ((zeros(summary_shapes, layout.steps + 1),) * 2, (zeros(record_shapes, layout.records + 2),) * 2)
    start = (sums, (blank.at.x, blank.masses), (Summary(jnp.zeros((), float)),) * 2, jnp.array(True))
    ((summaries, _), (records, _)), first, (whole, _), finite = loops.bounded(blocks, most, add_block, start)
    return SignedMeasure(*scale((summaries, records), cloud.sign / whole.mass), first, finite)
