"""The Picard iteration: the paper's Algorithm 1, and with one level its MC Picard I and II.

Iteration m solves an ordinary SDE whose law is frozen at the measure of iteration m - 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._model.interactions.summary import Summary, add, blend, put, take, zeros
from jaxmc._particles.methods.clouds import Clouds, Field, Index
from jaxmc._particles.methods.outcome import Outcome, outcome_of, peaks_of
from jaxmc._particles.methods.streaming import first_guess, run_cloud
from jaxmc._particles.scheme import loops
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.measure import on_finest_grid
from jaxmc._particles.scheme.probes import Record

_BY_ITERATION = ("by_iteration", "level_means", "level_variances")


class _Pass(NamedTuple):
    """One iteration, as far as its clouds have been run."""

    measure: list[Summary]
    path: Record
    ends: tuple[Array, Array]
    """The states and the masses in each cloud's first block at the horizon."""
    row: Array
    finite: Array


def _multilevel_pass(clouds: Clouds, iteration: Count, frozen: Field) -> tuple[list[Summary], Outcome]:
    """M^(m) = Σ_ℓ (μ̃^{fine, ℓ} - μ̃^{coarse, ℓ}) on the finest time grid, and what it says."""
    layout, (no_summaries, no_record) = clouds.layout, clouds.nothing

    def add_cloud(number: Count, done: _Pass) -> _Pass:
        cloud = Index(iteration, number)
        run = run_cloud(clouds, cloud, frozen, done.row)
        return _Pass(
            measure=add(done.measure, on_finest_grid(run.summaries, clouds.gap(cloud))),
            path=add(done.path, on_finest_grid(run.records, clouds.record_gap(cloud))),
            ends=put(done.ends, number, run.first_block),
            row=done.row + clouds.blocks_in(cloud),
            finite=done.finite & run.finite,
        )

    room = clouds.stepper.room(2 * layout.levels - 1, layout.block)
    row = jnp.asarray((iteration + 1) % layout.generations * layout.blocks, jnp.int32)
    empty = (zeros(no_summaries, layout.steps + 1), zeros(no_record, layout.records + 2))
    done = loops.unrolled(
        0, clouds.count, add_cloud, _Pass(*empty, (room.at.x, room.masses), row, jnp.array(True))
    )
    peaks = peaks_of(clouds, done.measure)
    return done.measure, outcome_of(
        clouds, done.path, *done.ends, take(frozen, clouds.finest_steps), peaks, done.finite
    )


def run_picard(clouds: Clouds) -> Outcome:
    """One run of the whole iteration."""
    layout, sizes = clouds.layout, clouds.sizes
    times = jax.vmap(clouds.time)(
        jnp.minimum(jnp.arange(layout.steps + 1, dtype=jnp.int32), clouds.finest_steps)
    )

    @jax.jit
    def picard_map(iteration: Count, measure: list[Summary]) -> tuple[list[Summary], Outcome]:
        return _multilevel_pass(clouds, iteration, jax.vmap(clouds.operators.prepare)(measure, times))

    def iterate(iteration: Count, carry: tuple[list[Summary], Outcome]) -> tuple[list[Summary], Outcome]:
        measure, so_far = carry
        new, outcome = picard_map(jnp.int32(iteration), measure)
        # A running mean over the averaged iterations; before them, the latest alone.
        share = 1 / (jnp.maximum(iteration - (sizes.iterations - sizes.averaged), 0) + 1).astype(float)
        return blend(measure, new, sizes.relaxation), outcome._replace(
            path=blend(
                jax.tree.map(lambda old: jnp.where(share < 1, old, 0), so_far.path), outcome.path, share
            ),
            by_iteration=put(so_far.by_iteration, iteration, outcome.by_iteration),
            level_means=put(so_far.level_means, iteration, outcome.level_means),
            level_variances=put(so_far.level_variances, iteration, outcome.level_variances),
            finite=so_far.finite & outcome.finite,
        )

    guess = first_guess(clouds, times)
    blank = zeros(picard_map.eval_shape(jnp.int32(0), guess)[1])
    tables = {name: zeros(take(getattr(blank, name), 0), layout.iterations) for name in _BY_ITERATION}
    blank = blank._replace(**tables, finite=jnp.array(True))
    first, stop = (int(n) if loops.is_fixed(n) else n for n in (sizes.skipped, sizes.iterations))
    return jax.lax.fori_loop(first, stop, iterate, (guess, blank))[1]
