"""The clouds of one run, as the engines see them. How they are cut into blocks stays in here.

Cloud 2ℓ is the fine cloud of level ℓ, and cloud 2ℓ - 1 its coarse one. So time grid g carries clouds
2g and 2g + 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._model.equation import Equation
from jaxmc._model.interactions.base import Cloud, Prepared
from jaxmc._model.interactions.summary import Summary, empty_sum, take
from jaxmc._particles.methods.block import Block, Particles, Stepper, TimeStep, operators_of
from jaxmc._particles.methods.layout import Layout, Sizes
from jaxmc._particles.scheme.keys import Seed, stream
from jaxmc._particles.scheme.loops import Count, is_fixed
from jaxmc._particles.scheme.probes import Probe, Record
from jaxmc._particles.scheme.samplers import SAMPLERS, Bridge, Source
from jaxmc._particles.scheme.sobol import LANES
from jaxmc._particles.scheme.steps import MEAN_FIELD, SCHEMES

Result = TypeVar("Result")
Field = list[Prepared]


class Index(NamedTuple):
    """A cloud's place in a run."""

    iteration: Count
    number: Count

    @property
    def level(self) -> Count:
        return (self.number + 1) >> 1

    @property
    def grid(self) -> Count:
        return self.number >> 1

    @property
    def sign(self) -> Array:
        return jnp.asarray(1 - 2 * (self.number & 1), float)


class Clouds:
    """An equation, a probe and the shape of a run, with one replicate's randomness."""

    def __init__(self, equation: Equation, probe: Probe, layout: Layout, sizes: Sizes, seed: Seed) -> None:
        self.hardware, self.probe, self.layout, self.sizes, self.seed = (
            layout.hardware,
            probe,
            layout,
            sizes,
            seed,
        )
        self.equation = equation.with_series() if self.hardware.tuning.on_cpu else equation
        self.operators = operators_of(self.equation, sizes.grid, self.hardware)
        self.stepper = Stepper(
            self.equation,
            self.operators,
            SCHEMES[layout.scheme],
            SAMPLERS[layout.sampler],
            layout.tamed,
            layout.jitter,
        )
        self.levels = sizes.levels if layout.levels > 1 else 1
        self.count = 2 * self.levels - 1
        self.finest_steps = sizes.steps << (self.levels - 1)

    # Sizes and times

    def particles_in(self, cloud: Index) -> Count:
        return _entry(self.sizes.counts, cloud)

    def blocks_in(self, cloud: Index) -> Count:
        if self.layout.blocks == 1 and not self.layout.iterated:
            return 1
        return (self.particles_in(cloud) + (self.layout.block - 1)) // self.layout.block

    def gap(self, cloud: Index) -> Count:
        """How many levels the finest time grid is above the cloud's own."""
        return self.levels - 1 - cloud.grid

    def time(self, finest_step: Count) -> Array:
        return self.sizes.time(finest_step, self.finest_steps)[0]

    def tick(self, grid: Count, step: Count) -> TimeStep:
        step, noises = jnp.asarray(step, jnp.int32), self.equation.traits.common_noises
        t, h = self.sizes.time(step, self.sizes.steps << grid)
        if not noises:
            return TimeStep(step, t, h, jnp.zeros(0, float))
        unit = self.stepper.sampler.common(
            self.seed.common, self.seed.path, noises, self.sizes.depth + grid, step
        )
        return TimeStep(step, t, h, jnp.sqrt(h) * unit)

    def record_at(self, cloud: Index, step: Count) -> tuple[Array, Array]:
        """Whether a cloud records at a step of its own, and in which row. If not, it is the last row."""
        shift = jnp.maximum(self.sizes.sparsity - self.gap(cloud), 0)
        due = (step >> shift) << shift == step
        return due, jnp.where(due, step >> shift, self.layout.records + 1)

    def record_gap(self, cloud: Index) -> Count:
        """How many levels the grid of records is above the cloud's own."""
        return 0 if self.layout.levels == 1 else jnp.maximum(self.gap(cloud) - self.sizes.sparsity, 0)

    # Blocks

    def block(self, cloud: Index, index: Count, row: Count = 0) -> Block:
        """Block `index` of a cloud, whose Brownian paths are kept in this row of the nodes."""
        sizes, before = self.sizes, index * self.layout.block
        key_data = stream(self.seed.key_data, cloud.iteration + 1, cloud.level)
        first = jnp.asarray(_entry(sizes.firsts, cloud) + before).astype(jnp.uint32)
        offset = row * self.stepper.sampler.slots(sizes.depth + self.levels - 1)
        source = Source(key_data, first, self.layout.block, self.hardware)
        return Block(source, sizes.depth + cloud.grid, self.particles_in(cloud) - before, offset)

    def slot(self, row: Count, step: Count) -> Count:
        """Where a block stands in a summary that is the cloud itself."""
        return row if self.layout.sides == 1 else 2 * row + (step & 1)

    def empty_bridge(self, rows: int) -> Bridge:
        slots = rows * self.stepper.sampler.slots(self.layout.depth)
        return jnp.zeros((slots, self.equation.traits.noises, self.layout.block // LANES, LANES), float)

    def _recomputed(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """Reverse mode is sooner if it repeats a particle's arithmetic, all but its mean field."""
        if not is_fixed(self.sizes.levels):
            return function
        policy = jax.checkpoint_policies.save_only_these_names(MEAN_FIELD)
        return jax.checkpoint(function, prevent_cse=False, policy=policy)

    def move(
        self, stage: int, block: Block, old: Particles, bridge: Bridge, tick: TimeStep, field: Field
    ) -> tuple[Particles, Bridge]:
        """One stage of a step."""
        dw, bridge = (old.dw, bridge) if stage else self.stepper.noise(block, bridge, tick)
        return self._recomputed(functools.partial(self.stepper.stage, stage, block))(
            old, dw, tick, field
        ), bridge

    def summarise(self, cloud: Cloud) -> list[Summary]:
        return self._recomputed(self.operators.summarise)(cloud)

    def mean_fields(self, states: Array, field: Field) -> list[Array]:
        """m at each of a block's states."""
        dealt, axes = self.operators.deal(field, jnp.uint32(0), self.seed.key_data[0])
        return jax.vmap(self.operators.evaluate, (axes, -1), -1)(dealt, states)

    def observed(self, t: Array, states: Array, field: Field) -> Float[Array, "entries n"]:
        observable = self.stepper.each(self.equation.observable, (None, -1, -1, None))
        return observable(t, states, self.mean_fields(states, field), self.equation.params)

    def record(self, cloud: Cloud, field: Field) -> Record:
        def of(cloud: Cloud, field: Field) -> Record:
            return self.probe.summarise(
                cloud, lambda: self.observed(cloud.t, cloud.states, field), self.operators
            )

        return self._recomputed(of)(cloud, field)

    @functools.cached_property
    def nothing(self) -> tuple[list[Summary], Record]:
        """Empty sums of summaries and of records."""

        def empty() -> tuple[list[Summary], Record]:
            cloud = take(self.stepper.room(1, self.layout.block), 0).cloud(jnp.zeros((), float))
            summaries = empty_sum(self.operators.summarise(cloud), self.layout.slots)
            record = self.record(cloud, self.operators.prepare(summaries, cloud.t))
            return summaries, empty_sum(record, self.layout.slots)

        return jax.eval_shape(empty)  # type: ignore[no-any-return]


def _entry(table: Array | np.ndarray, cloud: Index) -> Count:
    if isinstance(table, np.ndarray) and is_fixed(cloud.iteration) and is_fixed(cloud.number):
        return int(table[cloud.iteration, cloud.level])
    return take(take(table, cloud.iteration), cloud.level)  # type: ignore[return-value]
