"""All levels in one sweep: `coupled-mlmc`, and with one level the classical particle system.

The schemes are explicit, so the interpolated measure at time t needs only steps that began
before t. Marching all levels together therefore reaches the Picard iteration's fixed point at once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxmc._model.interactions.summary import Summary, blend, put, put_at, take, total, zeros
from jaxmc._particles.methods.clouds import Clouds, Field, Index
from jaxmc._particles.methods.outcome import Outcome, Peaks, no_peaks, outcome_of, peaks_after
from jaxmc._particles.methods.pool import Held, Pool
from jaxmc._particles.scheme import loops
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.measure import on_finest_grid
from jaxmc._particles.scheme.probes import Record


class _Latest(NamedTuple):
    """For each cloud, its summaries before and after its latest step, and the finest step it reaches."""

    before: list[Summary]
    after: list[Summary]
    reached: Int[Array, " clouds"]

    def moved(self, number: Count, summaries: list[Summary], reached: Count, *, again: bool) -> "_Latest":
        before = self.before if again else put(self.before, number, take(self.after, number))
        return _Latest(before, *put((self.after, self.reached), number, (summaries, jnp.int32(reached))))

    def measure(self, clouds: Clouds, steps: Count) -> list[Summary]:
        """Σ μ̃ over the clouds, each at its entry of `steps`."""
        if len(self.reached) == 1:
            return take(self.after, 0)
        gaps = jnp.maximum(clouds.gap(Index(0, jnp.arange(len(self.reached), dtype=jnp.int32))), 0)
        shares = 1 - (self.reached - steps).astype(float) / (1 << gaps).astype(float)
        return total(jax.vmap(blend)(self.before, self.after, shares))


class _Sweep(NamedTuple):
    held: Held
    latest: _Latest
    records: Record
    """By cloud and time."""
    peaks: Peaks


def run_coupled(clouds: Clouds, workspace: Held | None = None) -> Outcome:
    """One run of the sweep."""
    pool, (no_summaries, no_record) = Pool(clouds), clouds.nothing
    numbers = jnp.arange(pool.room, dtype=jnp.int32)

    def start(number: Count, sweep: _Sweep) -> _Sweep:
        held, summaries = pool.start(sweep.held, number)
        return sweep._replace(held=held, latest=sweep.latest.moved(number, summaries, 0, again=True))

    def look(step: Count, sweep: _Sweep) -> Field:
        return clouds.operators.prepare(sweep.latest.measure(clouds, step), clouds.time(step))

    def look_ahead(grid: Count, step: Count, sweep: _Sweep) -> Field:
        """At the end of a grid's step. The corrections from finer levels are still those at its start."""
        begins, ends = (one << (clouds.levels - 1 - grid) for one in (step, step + 1))
        measure = sweep.latest.measure(clouds, jnp.where(numbers <= 2 * grid, ends, begins))
        return clouds.operators.prepare(measure, clouds.time(ends))

    def record(number: Count, step: Count, field: Field, sweep: _Sweep) -> _Sweep:
        due, row = clouds.record_at(Index(0, number), step)
        held, found = pool.record(sweep.held, number, step, field, due)
        return sweep._replace(held=held, records=put_at(sweep.records, (number, row), found, clouds.hardware))

    def move(step: Count, stage: int, field: Field, number: Count, sweep: _Sweep) -> _Sweep:
        sweep = sweep if stage else record(number, step, field, sweep)
        held, summaries = pool.move(sweep.held, number, step, stage, field)
        reached = (step + 1) << clouds.gap(Index(0, number))
        return sweep._replace(
            held=held, latest=sweep.latest.moved(number, summaries, reached, again=stage > 0)
        )

    def advance(grid: Count, step: Array, field: Field, sweep: _Sweep) -> _Sweep:
        on_grid = (2 * grid, loops.least(2 * grid + 2, clouds.count))
        for stage in clouds.stepper.stages:
            field = look_ahead(grid, step, sweep) if stage else field
            sweep = loops.unrolled(*on_grid, functools.partial(move, step, stage, field), sweep)
        return sweep._replace(
            peaks=peaks_after(clouds, sweep.peaks, take(sweep.latest.after, 2 * grid), grid, step)
        )

    latest = _Latest(zeros(no_summaries, pool.room), zeros(no_summaries, pool.room), 0 * numbers)
    sweep = _Sweep(
        workspace or pool.empty(),
        latest,
        zeros(no_record, pool.room, clouds.layout.records + 2),
        no_peaks(clouds),
    )
    sweep = loops.unrolled(0, clouds.count, start, sweep)
    sweep = loops.march_grids(clouds.finest_steps, clouds.levels, look, advance, sweep)
    field = look(clouds.finest_steps, sweep)
    sweep = loops.unrolled(
        0, clouds.count, lambda n, now: record(n, clouds.sizes.steps << (n >> 1), field, now), sweep
    )
    path = total(
        jax.vmap(lambda n, own: on_finest_grid(own, clouds.record_gap(Index(0, n))))(numbers, sweep.records)
    )
    finite = jnp.isfinite(sweep.held.particles.at.x).all()
    outcome = outcome_of(clouds, path, *pool.first_blocks(sweep.held), field, sweep.peaks, finite)
    return outcome._replace(workspace=workspace and sweep.held)
