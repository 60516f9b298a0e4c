"""All levels in one sweep: `coupled-mlmc`, and with one level the classical particle system.

Euler's scheme is explicit, so the interpolated measure at time t needs only steps that began
before t. Marching all levels together therefore reaches the Picard iteration's fixed point at once.
Time grid g carries the fine cloud of level g and the coarse cloud of level g + 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._interactions.fusion import stored
from jaxmc._interactions.summary import Summaries, add, add_compensated, blend, put, take, total, zeros
from jaxmc._methods.clouds import Block, Clouds, Measure
from jaxmc._methods.outcome import Outcome, level_statistics
from jaxmc._scheme import loops
from jaxmc._scheme.keys import Words, streams
from jaxmc._scheme.measure import bracket

_MOST_PLAIN_BLOCKS = 256
"""A plain sum of this many blocks rounds little, and a compensated one slows a step by a tenth."""


class _Sweep(NamedTuple):
    states: Array
    paths: Array
    latest: Measure
    """For each time grid, its clouds' measure at its latest even step and its latest odd step."""
    records: Summaries


def run_coupled(clouds: Clouds, words: Words) -> Outcome:
    """One run of the sweep."""
    layout, sizes = clouds.layout, clouds.sizes
    level_streams = streams(words, 1, layout.levels)
    nothing = zeros(clouds.measure_shape)
    fine_blocks = [clouds.blocks_in(count) for count in sizes.counts[0]]
    on_grid = [a + b for a, b in zip(fine_blocks, [*fine_blocks[1:], 0], strict=True)]
    starts = [sum(on_grid[:grid], 0 * sizes.levels) for grid in range(layout.levels)]
    grids = sizes.levels if layout.levels > 1 else 1

    def pick(values: list[Any], grid: Any) -> Any:
        return values[grid] if loops.is_fixed(grid) else take(jnp.stack(values), grid)

    def block_on(grid: Any, index: Any, excess: Array) -> Block:
        coarse = (index >= pick(fine_blocks, grid)).astype(jnp.int32) if layout.levels > 1 else 0
        within = index - coarse * pick(fine_blocks, grid)
        level, slot = grid + coarse, pick(starts, grid) + index
        return clouds.block(level_streams, 0, level, coarse, within, slot, take(excess, level))

    def weigh(grid: Any, found: tuple[Array, Array]) -> tuple[Array, Array]:
        def one(index: Any, _: Array, excess: Array) -> tuple[Array, Array]:
            masses, more = clouds.masses(block_on(grid, index, excess))
            return masses, put(excess, grid, take(excess, grid) + more * (index < pick(fine_blocks, grid)))

        return loops.update_rows(found[0], pick(starts, grid), pick(on_grid, grid), one, found[1])

    unweighed = (jnp.zeros((layout.blocks, layout.block), float), jnp.zeros(layout.levels, float))
    masses, excess = loops.unrolled(grids, weigh, unweighed)

    def move(grid: Any, sweep: _Sweep, step: Any, change: Any, when: Any = True) -> _Sweep:
        """Bring the blocks on a grid to its `step`, and note their measure there."""

        def one(index: Any, cloud: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            block = block_on(grid, index, excess)
            cloud, paths = change(block, cloud, carry[0])
            (running, lost), part = (
                carry[1],
                clouds.summarise(block, cloud, step, stored(take(masses, block.slot))),
            )
            if layout.blocks > _MOST_PLAIN_BLOCKS:
                return cloud, (paths, add_compensated(running, lost, part))
            return cloud, (paths, (add(running, part), lost))

        bank = 2 * grid + (step & 1)
        before = jax.tree.map(lambda old: jnp.where(when, 0, old), take(sweep.latest, bank))
        states, (paths, (measure, _)) = loops.update_rows(
            sweep.states,
            pick(starts, grid),
            pick(on_grid, grid) * when,
            one,
            (sweep.paths, (before, nothing)),
        )
        return _Sweep(states, paths, put(sweep.latest, bank, measure), sweep.records)

    def measure_at(latest: Measure, step: Any) -> Measure:
        if layout.levels == 1:
            return take(latest, step & 1)

        def term(grid: Array) -> Measure:
            below, share = bracket(step, jnp.maximum(sizes.levels - 1 - grid, 0))
            return blend(
                take(latest, 2 * grid + (below & 1)), take(latest, 2 * grid + 1 - (below & 1)), share
            )

        return total(jax.vmap(term)(jnp.arange(layout.levels, dtype=jnp.int32)))

    def start(grid: Any, sweep: _Sweep) -> _Sweep:
        return move(grid, sweep, 0, lambda block, _, paths: (clouds.start(block), paths))

    def look(step: Any, sweep: _Sweep) -> tuple[_Sweep, Any]:
        """Record the measure at a finest step, and prepare its field."""
        measure = measure_at(sweep.latest, step)
        # Steps between two records write to the later one, until its own step overwrites them.
        record = jax.lax.div(jnp.asarray(step + sizes.stride - 1, jnp.int32), sizes.stride)
        records = put(sweep.records, record, measure.record)
        return sweep._replace(records=records), clouds.operator.prepare(measure.field)

    def advance(grid: Any, step: Any, sweep: _Sweep, field: Any, when: Any = True) -> _Sweep:
        def euler(block: Block, cloud: Array, paths: Array) -> tuple[Array, Array]:
            return clouds.advance(block, cloud, paths, block.slot, step, field)

        return move(grid, sweep, step + 1, euler, when)

    def tick(step: Any, sweep: _Sweep) -> _Sweep:
        """Advance the grids on which a step begins with this finest one."""
        sweep, field = look(step, sweep)

        def if_due(grid: Any, sweep: _Sweep) -> _Sweep:
            gap = grids - 1 - grid
            own_step = step >> gap
            # Several grids of fixed sizes take the nested loop below, so a fixed gap means one grid.
            due = loops.is_fixed(gap) or own_step << gap == step
            return advance(grid, own_step, sweep, field, due)

        return loops.unrolled(grids, if_due, sweep)

    def visit(grid: int, step: Any, state: tuple[_Sweep, Any]) -> tuple[_Sweep, Any]:
        sweep = advance(grid, step, *state)
        return look(step + 1, sweep) if grid == grids - 1 else (sweep, state[1])

    sweep = _Sweep(
        clouds.empty_clouds(layout.blocks),
        clouds.empty_paths(layout.blocks),
        zeros(nothing, 2 * layout.levels),
        zeros(nothing.record, layout.records + 1),
    )
    sweep = loops.unrolled(grids, start, sweep)
    if loops.is_fixed(grids) and grids > 1:
        sweep, _ = loops.march_grids(int(sizes.finest_steps), int(grids), visit, look(0, sweep))
    else:
        sweep = loops.march(sizes.finest_steps, tick, sweep)
    last = measure_at(sweep.latest, sizes.finest_steps).record
    coarse_starts = [starts[0], *(a + b for a, b in zip(starts[:-1], fine_blocks, strict=False))]
    ends = jnp.take(sweep.states, jnp.array([starts, coarse_starts]).T, axis=0, mode="clip")
    end_masses = jnp.take(masses, jnp.array(starts), axis=0, mode="clip")
    statistics = level_statistics(clouds, ends, end_masses)
    by_iteration, statistics = jax.tree.map(lambda array: array[None], (last, statistics))
    return Outcome(
        path=put(sweep.records, sizes.finest_steps // sizes.stride, last),
        by_iteration=by_iteration,
        statistics=statistics,
        final=take(ends[:, 0], sizes.levels - 1),
        final_masses=take(end_masses, sizes.levels - 1),
        finite=jnp.isfinite(sweep.states).all(),
    )
