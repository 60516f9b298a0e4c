"""The Picard iteration: the paper's Algorithm 1, and with one level its MC Picard I and II.

Iteration m solves an ordinary SDE whose law is frozen at the measure of iteration m - 1.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._model.interactions.summary import Summary, add, blend, put, take, zeros
from jaxmc._particles.methods.block import PreparedLaw
from jaxmc._particles.methods.clouds import Clouds, Index
from jaxmc._particles.methods.outcome import Outcome, outcome_of, peaks_of
from jaxmc._particles.methods.streaming import SignedMeasure, first_guess, run_cloud
from jaxmc._particles.scheme import loops
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.measure import at_finest_steps
from jaxmc._particles.scheme.probes import Record


def _multilevel_pass(clouds: Clouds, iteration: Count, frozen: PreparedLaw) -> tuple[list[Summary], Outcome]:
    """M^(m) = Σ_ℓ (μ̃^{fine, ℓ} - μ̃^{coarse, ℓ}) at each finest step, and this iteration's outcome."""
    layout, (summary_shapes, record_shapes) = clouds.layout, clouds.shapes

    def add_cloud(number: Count, carry: tuple[SignedMeasure, Array]) -> tuple[SignedMeasure, Array]:
        (done, row), cloud = carry, Index(iteration, number)
        run = run_cloud(clouds, cloud, frozen, row)
        return SignedMeasure(
            summaries=add(done.summaries, at_finest_steps(run.summaries, clouds.gap(cloud))),
            records=add(done.records, at_finest_steps(run.records, clouds.record_gap(cloud))),
            first_block=put(done.first_block, number, run.first_block),
            finite=done.finite & run.finite,
        ), row + clouds.blocks_in(cloud)

    blank = clouds.stepper.empty(2 * layout.levels - 1, layout.block)
    sums = (zeros(summary_shapes, layout.steps + 1), zeros(record_shapes, layout.records + 2))
    empty = SignedMeasure(*sums, (blank.at.x, blank.masses), jnp.array(True))
    row = jnp.asarray((iteration + 1) % layout.generations * layout.blocks, jnp.int32)
    (measure, path, first_blocks, finite), _ = loops.unrolled(0, clouds.count, add_cloud, (empty, row))
    law = take(frozen, clouds.finest_steps)
    return measure, outcome_of(clouds, path, *first_blocks, law, peaks_of(clouds, measure), finite)


def _tables(outcome: Outcome) -> dict[str, Record]:
    """The fields that have a row for each iteration."""
    return {name: getattr(outcome, name) for name in ("by_iteration", "level_means", "level_variances")}


def run_picard(clouds: Clouds) -> Outcome:
    """One run of the whole iteration."""
    layout, sizes = clouds.layout, clouds.sizes
    steps = jnp.minimum(jnp.arange(layout.steps + 1, dtype=jnp.int32), clouds.finest_steps)
    times = jax.vmap(clouds.time)(steps)

    @jax.jit
    def picard_map(iteration: Count, measure: list[Summary]) -> tuple[list[Summary], Outcome]:
        return _multilevel_pass(clouds, iteration, jax.vmap(clouds.operators.prepare)(measure, times))

    def iterate(iteration: Count, carry: tuple[list[Summary], Outcome]) -> tuple[list[Summary], Outcome]:
        measure, so_far = carry
        new, outcome = picard_map(jnp.int32(iteration), measure)
        # A running mean over the averaged iterations; before them, the latest alone.
        share = 1 / (jnp.maximum(iteration - (sizes.iterations - sizes.averaged), 0) + 1).astype(float)
        path = blend(jax.tree.map(lambda old: jnp.where(share < 1, old, 0), so_far.path), outcome.path, share)
        tables = put(_tables(so_far), iteration, _tables(outcome))
        outcome = outcome._replace(**tables, path=path, finite=so_far.finite & outcome.finite)
        return blend(measure, new, sizes.relaxation), outcome

    guess = first_guess(clouds, times)
    blank = zeros(picard_map.eval_shape(jnp.int32(0), guess)[1])
    blank = blank._replace(**zeros(take(_tables(blank), 0), layout.iterations), finite=jnp.array(True))
    first, stop = (int(n) if loops.is_fixed(n) else n for n in (sizes.skipped, sizes.iterations))
    return jax.lax.fori_loop(first, stop, iterate, (guess, blank))[1]
