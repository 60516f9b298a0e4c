"""A plan in two halves: the buffers that are compiled in, and the sizes that loop over them."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._equation.inspection import Traits
from jaxmc._equation.plan import ITERATED, MULTILEVEL, Plan, averaged_iterations, level_steps
from jaxmc._interactions.grid import Grid
from jaxmc._scheme.sobol import LANES

RECORDS = 64
"""`solve` records a path on at most this many intervals."""

SMALL_CLOUD = 2**15
WIDE = 16
"""A state or a noise with more components than this gets small blocks."""

_STEP_OVERHEAD = {"cpu": 400}
"""What it costs to launch one step of one block, in particle steps; accelerators take the default."""
_ACCELERATOR_OVERHEAD = 100_000


@dataclasses.dataclass(frozen=True)
class Layout:
    """Everything about a run that decides what is compiled. Counts are capacities."""

    iterated: bool
    sampler: str
    tamed: bool
    jitter: bool
    block: int
    blocks: int
    """Blocks, fine and coarse, that the sweep holds; or that one iteration adds to a cloud."""
    generations: int
    """Iterations whose clouds a relaxed measure holds at once."""
    levels: int
    iterations: int
    depth: int
    """Halvings of the Brownian path, if every block is in use."""
    steps: int
    """Steps for which the Picard iteration holds the measure."""
    records: int

    @property
    def slots(self) -> int:
        """Room in a cloud: each block at two neighbouring times."""
        return 2 * self.blocks * self.generations


class Sizes(NamedTuple):
    """The sizes of a run: NumPy values if fixed, or traced. Tables are by iteration and level."""

    roots: Any
    """The odd factor of the step count."""
    depth: Any
    """The coarsest level has roots · 2^depth steps."""
    levels: Any
    iterations: Any
    skipped: Any
    """Iterations left out at the start, to measure what stopping the iteration does."""
    averaged: Any
    relaxation: Any
    counts: Any
    firsts: Any
    """The number of each cloud's first particle."""
    stride: Any
    """Finest steps between records."""
    grid: Grid | None

    @property
    def finest_steps(self) -> Any:
        return self.roots << (self.depth + self.levels - 1)


def _halvings(steps: int) -> int:
    return (steps & -steps).bit_length() - 1


def sizes_of(plan: Plan, layout: Layout) -> Sizes:
    """The plan's sizes, padded to the layout."""
    counts = np.zeros((layout.iterations, layout.levels), np.int32)
    counts[: plan.iterations, : plan.levels] = plan.particles
    depth = _halvings(plan.steps)
    return Sizes(
        roots=np.int32(plan.steps >> depth),
        depth=np.int32(depth),
        levels=np.int32(plan.levels),
        iterations=np.int32(plan.iterations),
        skipped=np.int32(0),
        averaged=np.int32(averaged_iterations(plan)),
        relaxation=plan.relaxation,
        counts=counts,
        firsts=np.zeros_like(counts),
        stride=np.int32(max(1, plan.finest_steps // layout.records)),
        grid=plan.grid,
    )


def _blocks_needed(plan: Plan, block: int) -> int:
    return max(2 * sum(-(-n // block) for n in row) - -(-row[0] // block) for row in plan.particles)


def _cheapest_block(plan: Plan, choices: list[int]) -> int:
    """Large blocks waste particles on small levels, and small ones waste launches."""
    overhead = _STEP_OVERHEAD.get(jax.default_backend(), _ACCELERATOR_OVERHEAD)
    counts, steps = np.array(plan.particles, float), np.array(level_steps(plan), float)
    return min(choices, key=lambda block: (np.ceil(counts / block) @ steps).sum() * (block + overhead))


def _largest_block(plan: Plan, traits: Traits) -> int:
    """A block's working set stays in a CPU's cache; an accelerator needs more to be busy."""
    width = max(math.prod(traits.state), traits.noises)
    words = 2**20 if jax.default_backend() != "cpu" else 2**11 if plan.method in ITERATED else 2**14
    return max(2 * LANES, words >> (width.bit_length() - 1))


def fixed_layout(plan: Plan, traits: Traits, pairs: bool, block: int | None = None) -> Layout:
    """The layout that fits one plan exactly."""
    if block is None:
        block = _cheapest_block(plan, list(range(LANES, _largest_block(plan, traits) + 1, LANES)))
    iterated = plan.method in ITERATED
    return Layout(
        iterated=iterated,
        sampler=plan.sampler,
        tamed=plan.tamed,
        jitter=plan.jitter,
        block=block,
        blocks=_blocks_needed(plan, block) if pairs or not iterated else 1,
        generations=plan.iterations + 1 if pairs and iterated and plan.relaxation < 1 else 1,
        levels=plan.levels,
        iterations=plan.iterations,
        depth=_halvings(plan.finest_steps),
        steps=plan.finest_steps if iterated else 0,
        records=plan.finest_steps,
    )


def _round_up(needed: int, least: int, factor: int) -> int:
    return least if needed <= least else _round_up(needed, least * factor, factor)


def first_block(plan: Plan) -> int:
    """The block of a small particle system. With a grid, each block also pays for a table."""
    return 1024 if plan.grid is None else 4096


def _roomy_block(plan: Plan, traits: Traits, small: bool) -> int:
    on_cpu = jax.default_backend() == "cpu"
    if small:
        choices = [256] if on_cpu else [256, 4096]
    elif plan.method != "particles":
        choices = [256, 2048] if on_cpu else [1024, 16384, 262144]
    elif (count := plan.particles[0][0]) <= _small_cloud(traits):
        choices = [first_block(plan)]
    else:
        choices = [4096 if on_cpu else _round_up(count, 65536, 8)]
    largest = _largest_block(plan, traits)
    return _cheapest_block(plan, [min(choices[0], largest), *(size for size in choices if size <= largest)])


def _small_cloud(traits: Traits) -> int:
    """The particles that the first program has room for. Clearing unused room costs little up to here."""
    return SMALL_CLOUD >> min(2, (max(math.prod(traits.state), traits.noises) - 1).bit_length() // 2)


def roomy_layout(plan: Plan, traits: Traits, pairs: bool) -> Layout:
    """A layout with room to spare, from a short list, so that many plans share one compiled program."""
    iterated, wide = plan.method in ITERATED, max(math.prod(traits.state), traits.noises) > WIDE
    block = _roomy_block(plan, traits, pairs or wide)
    exact = fixed_layout(plan, traits, pairs, block)
    if wide:
        blocks = _round_up(exact.blocks, 1, 4)
    elif pairs:
        blocks = _round_up(exact.blocks, 8 if plan.method in MULTILEVEL else 1 if iterated else 4, 4)
    elif plan.method == "particles":
        blocks = _round_up(exact.blocks, max(1, _small_cloud(traits) // block), 8)
    else:
        blocks = _round_up(exact.blocks, 1 if iterated else 128, 8)
    # Blocks share one pool of pending increments, so fewer blocks can take more steps.
    depth = -(-exact.blocks * (exact.depth + 1) // blocks) - 1
    return dataclasses.replace(
        exact,
        blocks=blocks,
        levels=_round_up(plan.levels, 8, 3) if plan.method in MULTILEVEL else 1,
        iterations=_round_up(plan.iterations, 128, 4) if iterated else 1,
        depth=_round_up(exact.depth, 16, 2) if iterated else _round_up(depth, 8, 2),
        steps=_round_up(exact.steps, 32 if pairs else 256 if plan.grid is None else 64, 4) if iterated else 0,
        records=RECORDS,
    )
