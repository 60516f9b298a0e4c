"""`coupled-mlmc`: the clouds of all levels march together, under the multilevel measure of `scheme.measure`.

The schemes are explicit, so the interpolated measure at time t needs only steps that began
before t. Marching all levels together therefore reaches the Picard iteration's fixed point at once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxmc._model.interactions.summary import Summary, blend, put, take, total, zeros
from jaxmc._particles.methods.block import PreparedLaw
from jaxmc._particles.methods.clouds import Clouds, Index
from jaxmc._particles.methods.ensemble import Ensemble, State, Workspace
from jaxmc._particles.methods.outcome import Outcome
from jaxmc._particles.scheme import loops
from jaxmc._particles.scheme.loops import Count


class _Sweep(NamedTuple):
    """The particles, and for each cloud its summaries before and after its latest step."""

    state: State
    before: list[Summary]
    after: list[Summary]
    reached: Int[Array, " clouds"]
    """The end of each cloud's latest step, counted in finest steps."""


def _law(clouds: Clouds, step: Count, sweep: _Sweep, read_at: Array | None = None) -> PreparedLaw:
    """M_t = Σ μ̃_t at a finest step. With `read_at`, each cloud's μ̃ is taken at its entry of that instead."""
    gaps = jnp.maximum(clouds.gap(Index(0, jnp.arange(len(sweep.reached), dtype=jnp.int32))), 0)
    ahead = sweep.reached - (step if read_at is None else read_at)
    shares = 1 - ahead.astype(float) / (1 << gaps).astype(float)
    return clouds.law(total(jax.vmap(blend)(sweep.before, sweep.after, shares)), step)


def _predicted_law(clouds: Clouds, level: Count, step: Count, sweep: _Sweep) -> PreparedLaw:
    """M_t at the end of a level's step. The finer levels' corrections are still those at its start."""
    begins, ends = (one << (clouds.levels - 1 - level) for one in (step, step + 1))
    numbers = jnp.arange(len(sweep.reached), dtype=jnp.int32)
    return _law(clouds, ends, sweep, jnp.where(numbers <= 2 * level, ends, begins))


def _start(ensemble: Ensemble, number: Count, sweep: _Sweep) -> _Sweep:
    state, summaries = ensemble.start(sweep.state, number)
    return sweep._replace(state=state, after=put(sweep.after, number, summaries))


def _move(
    ensemble: Ensemble, step: Count, stage: int, law: PreparedLaw, number: Count, sweep: _Sweep
) -> _Sweep:
    """One cloud takes one stage of its step."""
    state, before, after, reached = sweep
    if stage == 0:
        state, before = ensemble.record(state, number, step, law), put(before, number, take(after, number))
    state, summaries = ensemble.move(state, number, step, stage, law)
    end = jnp.int32((step + 1) << ensemble.clouds.gap(Index(0, number)))
    return _Sweep(state, before, put(after, number, summaries), put(reached, number, end))


def _advance(ensemble: Ensemble, level: Count, step: Array, law: PreparedLaw, sweep: _Sweep) -> _Sweep:
    """Step the two clouds that have this level's step size: its fine one, and the next level's coarse one."""
    clouds = ensemble.clouds
    first, stop = 2 * level, loops.least(2 * level + 2, clouds.count)
    for stage in clouds.stepper.stages:
        law = _predicted_law(clouds, level, step, sweep) if stage else law
        sweep = loops.unrolled(first, stop, partial(_move, ensemble, step, stage, law), sweep)
    return sweep._replace(state=ensemble.with_peaks(sweep.state, take(sweep.after, first), level, step))


def run_coupled(clouds: Clouds, workspace: Workspace | None = None) -> Outcome:
    """One run of all the levels."""
    ensemble, steps = Ensemble(clouds), clouds.finest_steps
    blank = zeros(clouds.shapes[0], ensemble.capacity)
    sweep = _Sweep(ensemble.empty(workspace), blank, blank, jnp.zeros(ensemble.capacity, jnp.int32))
    sweep = loops.unrolled(0, clouds.count, partial(_start, ensemble), sweep)
    law_at = partial(_law, clouds)
    sweep = loops.march_levels(steps, clouds.levels, law_at, partial(_advance, ensemble), sweep)
    return ensemble.finish(sweep.state, law_at(steps, sweep))
