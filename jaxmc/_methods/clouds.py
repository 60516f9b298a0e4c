"""What both engines do to a block of particles: start it, step it and summarise it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._equation.inspection import Traits
from jaxmc._equation.model import Model, Observable
from jaxmc._interactions.base import Operator, Setting, joint_operator
from jaxmc._interactions.fusion import stored
from jaxmc._interactions.summary import Summaries, scale, take
from jaxmc._methods.layout import Layout, Sizes
from jaxmc._scheme.euler import MEAN_FIELD, euler_step
from jaxmc._scheme.keys import Stream
from jaxmc._scheme.loops import is_fixed
from jaxmc._scheme.noise import Noise, Pending, stretch_of
from jaxmc._scheme.probes import Probe
from jaxmc._scheme.sobol import LANES

Result = TypeVar("Result")


class Measure(NamedTuple):
    """All that is kept of a measure: what the coefficients need, and what the run records."""

    field: Summaries
    record: Summaries


class Block(NamedTuple):
    """Some particles of one level, on its fine or its coarse time grid.

    The fine and the coarse block of the same particles have the same noise, and so share their
    initial values and their Brownian path.
    """

    noise: Noise
    depth: Any
    used: Any
    """How many of its particles count; the last block of a cloud may not be full."""
    weight: Array
    slot: Any


@dataclasses.dataclass(frozen=True)
class Clouds:
    """A model and the shape of a run, with the operations on its blocks."""

    model: Model
    observable: Observable
    probe: Probe
    traits: Traits
    layout: Layout
    sizes: Sizes
    operator: Operator = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        setting = Setting(self.model.params, self.traits.state, self.sizes.grid, self.layout.slots)
        vars(self)["operator"] = joint_operator(self.model.interaction, setting)

    @functools.cached_property
    def measure_shape(self) -> Measure:
        """The shapes in a measure."""
        block = Block(None, 0, 1, 1.0, 0)  # type: ignore[arg-type]
        return jax.eval_shape(lambda: self.summarise(block, self.empty_clouds(), 0, self.counted(block)))

    def empty_clouds(self, *lead: int) -> Array:
        """Room for the states of blocks."""
        return jnp.zeros((*lead, self.layout.block, *self.traits.state), float)

    def empty_paths(self, blocks: int) -> Pending:
        """Room for the pending Brownian increments of blocks."""
        slots = blocks * (self.layout.depth + 1)
        return jnp.zeros((slots, self.traits.noises, self.layout.block // LANES, LANES), float)

    def blocks_in(self, count: Any) -> Any:
        """How many blocks hold `count` particles."""
        return (count + (self.layout.block - 1)) // self.layout.block

    def block(
        self,
        streams: Stream,
        iteration: Any,
        level: Any,
        coarse: Any,
        index: Any,
        slot: Any,
        excess: Any = 0.0,
    ) -> Block:
        """Block `index` of the fine cloud (coarse = 0) or the coarse cloud (coarse = 1) of a level."""
        count, first = take(take((self.sizes.counts, self.sizes.firsts), iteration), level)
        before = index * self.layout.block
        # With an odd factor in the step count, the path's first dimension is not its end point.
        stretch = jnp.where(self.sizes.roots == 1, stretch_of(self.layout.sampler, self.traits.noises), 1.0)
        noise = Noise(self.layout.sampler, take(streams, level), first + before, self.layout.block, stretch)
        weight = jnp.asarray(1 - 2 * coarse, float) / (count.astype(float) + excess)
        return Block(noise, self.sizes.depth + level - coarse, count - before, weight, slot)

    def start(self, block: Block) -> Array:
        """The block's initial states."""
        return block.noise.initial(self.model.initial, self.model.params)

    def counted(self, block: Block) -> Array:
        """1 for each particle that belongs to the cloud, and 0 for the rest of the block."""
        return (jnp.arange(self.layout.block) < stored(block.used)).astype(float)

    def masses(self, block: Block) -> tuple[Array, Array]:
        """The particles' relative weights, and how far their sum is above their count.

        A cloud is divided by its whole sum, so its mass is exactly 1.
        """
        counted = self.counted(block)
        if stretch_of(self.layout.sampler, self.traits.noises) == 1:
            return counted, jnp.zeros((), float)
        masses = stored(counted * block.noise.importance(self.model.initial.dimensions, self.traits.noises))
        return masses, (masses - counted).sum()

    def _recomputed(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """Reverse mode is sooner if it repeats a particle's arithmetic, all but its mean field."""
        if not is_fixed(self.sizes.levels):
            return function
        policy = jax.checkpoint_policies.save_only_these_names(MEAN_FIELD)
        return jax.checkpoint(function, prevent_cse=False, policy=policy)

    def summarise(self, block: Block, cloud: Array, step: Any, masses: Array) -> Measure:
        """The block's share of the measure at a step of its own grid."""

        def share(cloud: Array) -> Measure:
            field = self.operator.summarise(cloud, masses, 2 * block.slot + (step & 1))
            return Measure(field, self.probe.summarise(self.observable, cloud, masses, field))

        return scale(self._recomputed(share)(cloud), block.weight)

    def advance(
        self, block: Block, cloud: Array, paths: Array, row: Any, step: Any, field: Summaries
    ) -> tuple[Array, Array]:
        """One Euler step under a prepared field. The block's pending increments are `row` of `paths`."""
        model, roots = self.model, self.sizes.roots
        paths, unit = block.noise.increment(
            paths,
            row * (self.sizes.depth + self.sizes.levels),
            step,
            roots,
            block.depth,
            model.initial.dimensions,
        )
        h = model.horizon / jnp.asarray(roots << block.depth, float)
        t = h * (jnp.asarray(step, float) + (block.noise.jitter(step) if self.layout.jitter else 0.0))
        h, t, field, unit, root = stored((h, t, field, unit, jnp.sqrt(model.horizon)))

        def one(t: Array, x: Array, dw: Array) -> Array:
            mean_field = functools.partial(self.operator.evaluate, field)
            return euler_step(model, mean_field, t, h, x, dw, tamed=self.layout.tamed)

        in_axes = (0 if self.layout.jitter else None, 0, 1)
        return stored(self._recomputed(jax.vmap(one, in_axes))(t, cloud, root * unit)), paths
