"""The clouds of one run: their sizes and times, and their division into blocks.

A cloud is a set of particles with one step size. The classical system has one. A multilevel run has a fine
cloud for each level ℓ, numbered 2ℓ, and above level 0 its coarse twin, numbered 2ℓ - 1, which takes the
steps of level ℓ - 1 along the same Brownian paths.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._jax.keys import centred, related, threefry
from jaxmc._model.equation import Equation
from jaxmc._model.interactions.base import Cloud
from jaxmc._model.interactions.summary import Summary, empty_sum, take
from jaxmc._particles.methods.block import Block, Particles, PreparedLaw, Stepper, TimeStep, operators_of
from jaxmc._particles.methods.layout import Layout, Sizes
from jaxmc._particles.scheme.keys import Seed, stream
from jaxmc._particles.scheme.loops import Count, is_fixed
from jaxmc._particles.scheme.probes import Probe, Record
from jaxmc._particles.scheme.samplers import SAMPLERS, Bridge, Source
from jaxmc._particles.scheme.sobol import LANES
from jaxmc._particles.scheme.steps import MEAN_FIELD, SCHEMES

Result = TypeVar("Result")


class Index(NamedTuple):
    """A cloud's place in a run."""

    iteration: Count
    number: Count

    @property
    def level(self) -> Count:
        return (self.number + 1) >> 1

    @property
    def step_level(self) -> Count:
        """The level whose step size it takes."""
        return self.number >> 1

    @property
    def sign(self) -> Array:
        return jnp.asarray(1 - 2 * (self.number & 1), float)


class Clouds:
    """All that one run is given: an equation, a probe, its sizes and its random seed."""

    def __init__(self, equation: Equation, probe: Probe, layout: Layout, sizes: Sizes, seed: Seed) -> None:
        self.probe, self.layout, self.sizes, self.seed = probe, layout, sizes, seed
        self.hardware, scheme, sampler = layout.hardware, SCHEMES[layout.scheme], SAMPLERS[layout.sampler]
        sampler = sampler.for_the_long_run() if sizes.is_long_run else sampler
        self.equation = equation.with_series() if self.hardware.tuning.on_cpu else equation
        self.operators = operators_of(self.equation, sizes.grid, self.hardware)
        self.stepper = Stepper(
            self.equation, self.operators, scheme, sampler, layout.tamed, layout.jitter, layout.compensated
        )
        self.levels = sizes.levels if layout.levels > 1 else 1
        self.count = 2 * self.levels - 1
        self.finest_steps = sizes.steps << (self.levels - 1)

    def particles_in(self, cloud: Index) -> Count:
        return _entry(self.sizes.counts, cloud)

    def blocks_in(self, cloud: Index) -> Count:
        if self.layout.blocks == 1 and not self.layout.iterated:
            return 1
        return (self.particles_in(cloud) + (self.layout.block - 1)) // self.layout.block

    def gap(self, cloud: Index) -> Count:
        """One step of this cloud spans 2^gap finest steps."""
        return self.levels - 1 - cloud.step_level

    def time(self, finest_step: Count) -> Array:
        return self.sizes.time(finest_step, self.finest_steps)[0]

    def time_step(self, level: Count, step: Count) -> TimeStep:
        step, noises = jnp.asarray(step, jnp.int32), self.equation.traits.common_noises
        t, h = self.sizes.time(step, self.sizes.steps << level)
        disturbance = self.sizes.disturbance and self.sizes.disturbance.during(t, h)
        if not noises:
            return TimeStep(step, t, h, jnp.zeros(0, float), disturbance)
        seed, depth = self.seed, self.sizes.depth + level
        unit = self.stepper.sampler.common(seed.common, seed.path, noises, depth, step)
        unit = unit if disturbance is None else unit * (1 + disturbance.heat)
        now = TimeStep(step, t, h, jnp.sqrt(h) * unit, disturbance)
        if not (self.layout.jitter and self.equation.common_diffusion.reads("t")):  # type: ignore[union-attr]
            return now
        label = (step + (1 << depth)).astype(jnp.uint32)
        return now._replace(
            common_time=now.within(centred(threefry(related(seed.common, 0), seed.path, label)[0]))
        )

    def record_at(self, cloud: Index, step: Count) -> tuple[Array, Array]:
        """Whether a record is due at a cloud's step, and its row. One that is not due goes to a spare row."""
        shift = jnp.maximum(self.sizes.sparsity - self.gap(cloud), 0)
        due = (step >> shift) << shift == step
        return due, jnp.where(due, step >> shift, self.layout.records + 1)

    def record_gap(self, cloud: Index) -> Count:
        """The interval between this cloud's records spans 2^gap of those between the run's."""
        return 0 if self.layout.levels == 1 else jnp.maximum(self.gap(cloud) - self.sizes.sparsity, 0)

    def block(self, cloud: Index, index: Count, row: Count = 0) -> Block:
        """Block `index` of a cloud, whose Brownian paths are kept in this row of the bridge."""
        sizes, before = self.sizes, index * self.layout.block
        key_data = stream(self.seed.key_data, cloud.iteration + 1, cloud.level)
        first = jnp.asarray(_entry(sizes.firsts, cloud) + before).astype(jnp.uint32)
        offset = row * self.stepper.sampler.slots(sizes.depth + self.levels - 1)
        source = Source(key_data, first, self.layout.block, self.hardware)
        return Block(source, sizes.depth + cloud.step_level, self.particles_in(cloud) - before, offset)

    def slot(self, row: Count, step: Count) -> Count:
        """A block's place in a summary that lists the particles themselves, as the direct sum's does."""
        return row if self.layout.sides == 1 else 2 * row + (step & 1)

    def empty_bridge(self, rows: int) -> Bridge:
        slots = rows * self.stepper.sampler.slots(self.layout.depth)
        return jnp.zeros((slots, self.equation.traits.noises, self.layout.block // LANES, LANES), float)

    def _recomputed(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """The function, checkpointed: reverse mode is faster if it keeps only m and recomputes the rest."""
        if not is_fixed(self.sizes.levels):
            return function
        policy = jax.checkpoint_policies.save_only_these_names(MEAN_FIELD)
        return jax.checkpoint(function, prevent_cse=False, policy=policy)

    def move(
        self, stage: int, block: Block, old: Particles, bridge: Bridge, now: TimeStep, law: PreparedLaw
    ) -> tuple[Particles, Bridge]:
        """Take a block through one stage of a step. The first stage draws the noise for all."""
        dw, bridge = (old.dw, bridge) if stage else self.stepper.noise(block, bridge, now)
        take_stage = self._recomputed(functools.partial(self.stepper.stage, stage, block))
        return take_stage(old, dw, now, law), bridge

    def law(self, measure: list[Summary], finest_step: Count) -> PreparedLaw:
        return self.operators.prepare(measure, self.time(finest_step))

    def summarise(self, cloud: Cloud) -> list[Summary]:
        return self._recomputed(self.operators.summarise)(cloud)

    def mean_fields(self, states: Array, law: PreparedLaw) -> list[Array]:
        """The mean-field term m at each of a block's states."""
        dealt, axes = self.operators.deal(law, jnp.uint32(0), self.seed.key_data[0])
        return jax.vmap(self.operators.evaluate, (axes, -1), -1)(dealt, states)

    def observed(self, t: Array, states: Array, law: PreparedLaw) -> Float[Array, "entries n"]:
        observable = self.stepper.each(self.equation.observable, (None, -1, -1, None))
        return observable(t, states, self.mean_fields(states, law), self.equation.params)

    def record(self, cloud: Cloud, law: PreparedLaw) -> Record:
        def of(cloud: Cloud, law: PreparedLaw) -> Record:
            observed = functools.partial(self.observed, cloud.t, cloud.states, law)
            return self.probe.summarise(cloud, observed, self.operators)

        return self._recomputed(of)(cloud, law)

    @functools.cached_property
    def shapes(self) -> tuple[list[Summary], Record]:
        """The shapes of a cloud's summaries and of its record, each summed over its blocks."""

        def empty() -> tuple[list[Summary], Record]:
            cloud = take(self.stepper.empty(1, self.layout.block), 0).cloud(jnp.zeros((), float))
            summaries = empty_sum(self.operators.summarise(cloud), self.layout.slots)
            record = self.record(cloud, self.operators.prepare(summaries, cloud.t))
            return summaries, empty_sum(record, self.layout.slots)

        return jax.eval_shape(empty)  # type: ignore[no-any-return]


def _entry(table: Array | np.ndarray, cloud: Index) -> Count:
    if isinstance(table, np.ndarray) and is_fixed(cloud.iteration) and is_fixed(cloud.number):
        return int(table[cloud.iteration, cloud.level])
    return take(take(table, cloud.iteration), cloud.level)  # type: ignore[return-value]
