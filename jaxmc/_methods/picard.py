"""The Picard iteration: the paper's Algorithm 1, and with one level its MC Picard I and II.

Iteration m solves an ordinary SDE whose law is frozen at the measure of iteration m - 1. Its
particles are then independent, so they stream through one block at a time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._interactions.calls import real
from jaxmc._interactions.fusion import stored
from jaxmc._interactions.summary import Summaries, add, add_compensated, blend, put, scale, take, zeros
from jaxmc._methods.clouds import Block, Clouds, Measure
from jaxmc._methods.outcome import LevelStatistics, Outcome, level_statistics
from jaxmc._scheme import loops
from jaxmc._scheme.keys import Stream, Words, streams
from jaxmc._scheme.measure import on_finest_grid


class _Pass(NamedTuple):
    """One iteration, as far as its clouds have been run."""

    measure: Measure
    ends: Array
    masses: Array
    """With `ends`, each cloud's first block at the horizon."""
    slot: Any
    finite: Array


def _guess(clouds: Clouds, words: Words) -> Summaries:
    """Iteration 0 at every time: the model's guess, or else the initial law held still."""
    layout, sizes, model = clouds.layout, clouds.sizes, clouds.model
    first_streams = streams(words, 0, 1)
    times = jnp.arange(layout.steps + 1, dtype=float) / jnp.asarray(sizes.finest_steps, float)

    def add_block(index: Any, field: Summaries) -> Summaries:
        block = clouds.block(first_streams, 0, 0, 0, index, index)

        def at(t: Array) -> Summaries:
            if model.guess is None:
                return clouds.summarise(block, clouds.start(block), 0, clouds.counted(block)).field
            guess = model.guess
            cloud = jax.vmap(lambda key: real(guess(key, t, model.params)))(block.noise.keys())
            return clouds.summarise(block, cloud, 0, clouds.counted(block)).field

        # A guess is only a starting point, so it is drawn at a few times and held between them.
        drawn = jax.vmap(at)(model.horizon * jnp.linspace(0, 1, 17))
        nearest = jnp.round(16 * jnp.minimum(times, 1)).astype(jnp.int32)
        return add(field, jax.tree.map(lambda array: array[nearest], drawn))

    blocks = clouds.blocks_in(sizes.counts[0, 0])
    return loops.bounded(blocks, blocks, add_block, zeros(clouds.measure_shape.field, layout.steps + 1))


def _run_block(
    clouds: Clouds, block: Block, masses: Array, gap: Any, frozen: Summaries, sums: tuple[Measure, Measure]
) -> tuple[Array, tuple[Measure, Measure]]:
    """A block's Euler paths under the frozen measure, added to its cloud's history."""

    def note(sums: tuple[Measure, Measure], cloud: Array, step: Any) -> tuple[Measure, Measure]:
        (running, lost), part = stored((take(sums, step), clouds.summarise(block, cloud, step, masses)))
        return put(sums, step, add_compensated(running, lost, part))

    def advance(step: Any, carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        cloud, paths, sums = carry
        cloud, paths = clouds.advance(block, cloud, paths, 0, step, take(frozen, step << gap))
        return cloud, paths, note(sums, cloud, step + 1)

    cloud = clouds.start(block)
    steps = clouds.sizes.roots << block.depth
    cloud, _, sums = loops.march(steps, advance, (cloud, clouds.empty_paths(1), note(sums, cloud, 0)))
    return cloud, sums


def _multilevel_pass(clouds: Clouds, level_streams: Stream, iteration: Any, frozen: Summaries) -> _Pass:
    """M^(m) = Σ_ℓ (μ̃^{fine, ℓ} - μ̃^{coarse, ℓ}), on the finest time grid."""
    layout, sizes = clouds.layout, clouds.sizes
    empty = zeros(clouds.measure_shape, layout.steps + 1)

    def add_cloud(number: Any, state: _Pass) -> _Pass:
        level, coarse = (number + 1) >> 1, number & 1
        gap = sizes.levels - 1 - level + coarse

        def add_block(index: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            sums, first, excess, finite = carry
            block = clouds.block(level_streams, iteration, level, coarse, index, state.slot + index)
            masses, more = clouds.masses(block)
            cloud, sums = _run_block(clouds, block, masses, gap, frozen, sums)
            first = jax.tree.map(functools.partial(jnp.where, index == 0), (cloud, masses), first)
            return sums, first, excess + more, finite & jnp.isfinite(cloud).all()

        count = take(take(sizes.counts, iteration), level)
        blocks = clouds.blocks_in(count)
        most = clouds.blocks_in(sizes.counts[:, level].max()) if loops.is_fixed(level) else blocks
        start = ((empty, empty), (state.ends[0], state.masses[0]), jnp.zeros((), float), state.finite)
        (history, _), first, excess, finite = loops.bounded(blocks, most, add_block, start)
        measure = add(
            state.measure, scale(on_finest_grid(history, gap), 1 / (1 + excess / count.astype(float)))
        )
        ends, masses = put((state.ends, state.masses), 2 * level + coarse, first)
        return _Pass(measure, ends, masses, state.slot + blocks, finite)

    slot = jnp.asarray((iteration + 1) % layout.generations * layout.blocks, jnp.int32)
    ends = clouds.empty_clouds(2 * layout.levels)
    start = _Pass(empty, ends, jnp.zeros(ends.shape[:2], float), slot, jnp.array(True))
    return loops.unrolled(2 * sizes.levels - 1, add_cloud, start)


def run_picard(clouds: Clouds, words: Words) -> Outcome:
    """One run of the whole iteration."""
    layout, sizes = clouds.layout, clouds.sizes
    recorded = jnp.minimum(jnp.arange(layout.records + 1) * sizes.stride, sizes.finest_steps)

    def iterate(iteration: Any, carry: tuple[Summaries, Outcome]) -> tuple[Summaries, Outcome]:
        field, outcome = carry
        frozen = jax.vmap(clouds.operator.prepare, axis_size=layout.steps + 1)(field)
        new = _multilevel_pass(clouds, streams(words, iteration + 1, layout.levels), iteration, frozen)
        path = jax.tree.map(lambda array: array[recorded], new.measure.record)
        # A running mean over the averaged iterations; before them, the latest alone.
        place = jnp.maximum(iteration - (sizes.iterations - sizes.averaged), 0)
        ends = new.ends.reshape(layout.levels, 2, *new.ends.shape[1:])
        statistics = level_statistics(clouds, ends, new.masses[::2])
        share = 1 / (place + 1).astype(float)
        return blend(field, new.measure.field, sizes.relaxation), Outcome(
            path=add(scale(outcome.path, 1 - share), scale(path, share)),
            by_iteration=put(outcome.by_iteration, iteration, take(path, layout.records)),
            statistics=put(outcome.statistics, iteration, statistics),
            final=take(ends[:, 0], sizes.levels - 1),
            final_masses=take(new.masses[::2], sizes.levels - 1),
            finite=outcome.finite & new.finite,
        )

    record = clouds.measure_shape.record
    table = jnp.zeros((layout.iterations, layout.levels), float)
    outcome = Outcome(
        path=zeros(record, layout.records + 1),
        by_iteration=zeros(record, layout.iterations),
        statistics=LevelStatistics(table, table, table),
        final=clouds.empty_clouds(),
        final_masses=jnp.zeros(layout.block, float),
        finite=jnp.array(True),
    )
    first, stop = (int(n) if loops.is_fixed(n) else n for n in (sizes.skipped, sizes.iterations))
    return jax.lax.fori_loop(first, stop, iterate, (_guess(clouds, words), outcome))[1]
