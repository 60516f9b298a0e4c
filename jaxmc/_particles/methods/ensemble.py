"""All the particles of a run, kept in memory at once. Each operation visits a cloud's blocks and sums."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc._model.interactions import summary
from jaxmc._model.interactions.summary import Summaries, Summary, put, put_at, scale, take, total, zeros
from jaxmc._particles.methods.block import Block, Particles, PreparedLaw
from jaxmc._particles.methods.clouds import Clouds, Index
from jaxmc._particles.methods.outcome import Outcome, Peaks, no_peaks, outcome_of, peaks_after
from jaxmc._particles.scheme import loops
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.measure import at_finest_steps
from jaxmc._particles.scheme.probes import Record
from jaxmc._particles.scheme.samplers import Bridge

Workspace = tuple[Particles, Bridge]
"""A run's large buffers. A run that takes over those of the last need not clear its own."""

_MOST_PLAIN_BLOCKS = 256
"""A plain sum of this many blocks rounds little, and a compensated one slows a step by a tenth."""


class State(NamedTuple):
    """The particles of all clouds, by block, and what has been recorded of them so far."""

    particles: Particles
    bridge: Bridge
    weights: Float[Array, " clouds"]
    """Each cloud's sign divided by its total mass, so that the cloud counts as exactly ±1."""
    records: Record
    """The probe's records, by cloud and time."""
    peaks: Peaks


class Ensemble:
    """The operations on a `State`. A cloud is named by its number, and `step` counts that cloud's steps."""

    def __init__(self, clouds: Clouds) -> None:
        self.clouds, self.capacity = clouds, 2 * clouds.layout.levels - 1
        self._counts = [clouds.blocks_in(Index(0, number)) for number in range(self.capacity)]
        self._starts = [sum(self._counts[:number]) for number in range(self.capacity)]

    def workspace(self) -> Workspace:
        clouds, layout = self.clouds, self.clouds.layout
        return clouds.stepper.empty(layout.blocks, layout.block), clouds.empty_bridge(layout.blocks)

    def empty(self, workspace: Workspace | None) -> State:
        """The state before any cloud is drawn."""
        clouds, buffers = self.clouds, workspace or self.workspace()
        records = zeros(clouds.shapes[1], self.capacity, clouds.layout.records + 2)
        return State(*buffers, jnp.zeros(self.capacity, float), records, no_peaks(clouds))

    def _over_blocks(
        self,
        state: State,
        number: Count,
        step: Count,
        work: Callable[[Block, Particles, Bridge], tuple[Particles, Bridge, Summaries]],
        shapes: Summaries,
        when: Array | bool = True,
    ) -> tuple[State, Summaries]:
        """Apply `work` to each block of a cloud, and sum the summaries that it gives."""
        clouds, cloud = self.clouds, Index(0, number)
        start, count = (
            table[number] if loops.is_fixed(number) else take(jnp.array(table, jnp.int32), number)
            for table in (self._starts, self._counts)
        )

        def one(index: Count, old: Particles, carry: tuple) -> tuple[Particles, tuple]:
            (bridge, running, lost), slot = carry, clouds.slot(start + index, step)
            new, bridge, part = work(clouds.block(cloud, index, start + index), old, bridge)
            if not loops.is_fixed(count):
                # XLA copies all the particles for a loop that only reads them, so these are written back.
                x, masses = clouds.hardware.barrier((new.at.x, new.masses))
                new = new._replace(at=new.at._replace(x=x), masses=masses)
            if lost is None:
                return new, (bridge, summary.accumulate(running, part, slot), None)
            return new, (bridge, *summary.accumulate_exactly(running, lost, part, slot))

        lost = zeros(shapes) if clouds.layout.blocks > _MOST_PLAIN_BLOCKS else None
        count = count if loops.is_fixed(count) else jnp.where(when, count, 0)
        particles, (bridge, summed, _) = loops.map_and_sum(
            state.particles, start, count, one, (state.bridge, zeros(shapes), lost), clouds.hardware
        )
        return state._replace(particles=particles, bridge=bridge), summed

    def start(self, state: State, number: Count) -> tuple[State, list[Summary]]:
        """Draw a cloud from the initial law, and summarise it."""
        clouds, t = self.clouds, self.clouds.time(0)

        def work(block: Block, _: Particles, bridge: Bridge) -> tuple[Particles, Bridge, tuple]:
            new, bridge = clouds.stepper.start(block, bridge)
            return new, bridge, (clouds.summarise(new.cloud(t)), Summary(new.masses.sum()))

        shapes = (clouds.shapes[0], Summary(jnp.zeros((), float)))
        state, (summaries, whole) = self._over_blocks(state, number, 0, work, shapes)
        weight = Index(0, number).sign / whole.mass
        return state._replace(weights=put(state.weights, number, weight)), scale(summaries, weight)

    def move(
        self, state: State, number: Count, step: Count, stage: int, law: PreparedLaw
    ) -> tuple[State, list[Summary]]:
        """Take a cloud through one stage of a step, and summarise it there."""
        clouds, now = self.clouds, self.clouds.time_step(Index(0, number).step_level, step)

        def work(block: Block, old: Particles, bridge: Bridge) -> tuple[Particles, Bridge, list[Summary]]:
            new, bridge = clouds.move(stage, block, old, bridge, now, law)
            return new, bridge, clouds.summarise(new.cloud(now.t + now.h))

        state, summaries = self._over_blocks(state, number, step + 1, work, clouds.shapes[0])
        return state, scale(summaries, take(state.weights, number))

    def record(self, state: State, number: Count, step: Count, law: PreparedLaw) -> State:
        """Keep the probe's record of a cloud at the start of a step, if one is due then."""
        clouds, cloud = self.clouds, Index(0, number)
        (due, row), t = clouds.record_at(cloud, step), clouds.time(step << clouds.gap(cloud))

        def work(block: Block, particles: Particles, bridge: Bridge) -> tuple[Particles, Bridge, Record]:
            return particles, bridge, clouds.record(particles.cloud(t), law)

        state, record = self._over_blocks(state, number, step, work, clouds.shapes[1], due)
        record = scale(record, take(state.weights, number))
        return state._replace(records=put_at(state.records, (number, row), record, clouds.hardware))

    def with_peaks(self, state: State, summaries: list[Summary], level: Count, step: Count) -> State:
        return state._replace(peaks=peaks_after(self.clouds, state.peaks, summaries, level, step))

    def finish(self, state: State, law: PreparedLaw) -> Outcome:
        """Record each cloud at the horizon, where the law is `law`, and sum the clouds' records."""
        clouds, numbers = self.clouds, jnp.arange(self.capacity, dtype=jnp.int32)

        def record(number: Count, state: State) -> State:
            return self.record(state, number, clouds.sizes.steps << Index(0, number).step_level, law)

        particles, bridge, _, records, peaks = loops.unrolled(0, clouds.count, record, state)
        paths = jax.vmap(lambda n, own: at_finest_steps(own, clouds.record_gap(Index(0, n))))(
            numbers, records
        )
        starts, x = jnp.array(self._starts, jnp.int32), particles.at.x
        states, masses = (jnp.take(array, starts, 0, mode="clip") for array in (x, particles.masses))
        outcome = outcome_of(clouds, total(paths), states, masses, law, peaks, jnp.isfinite(x).all())
        return outcome._replace(workspace=(particles, bridge))
