"""A plan in two halves: a `Layout` of buffers, which is compiled in, and the `Sizes` that are used of them.

Particles are stepped in blocks of one size. The constants here trade speed against memory and compiling.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._model.equation import Equation
from jaxmc._model.interactions.base import sums_pairs
from jaxmc._model.interactions.grid import Grid
from jaxmc._model.interactions.summary import take
from jaxmc._particles.scheme.disturbance import Disturbance
from jaxmc._particles.scheme.loops import Count
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._particles.scheme.sobol import LANES
from jaxmc._problem.plan import ITERATED, MULTILEVEL, Plan, averaged_iterations, level_steps
from jaxmc._problem.questions import RECORDS

SMALL_CLOUD = 2**15
"""The particles that a solve's first program has room for. Clearing unused room costs little up to here."""
WIDE = 16
"""A state or a noise with more components than this gets small blocks."""

_FULL = 2**18
"""A block of this many particles is taken to fill an accelerator."""
_PIECES = 8
"""On an accelerator, the most blocks in one cloud of a multilevel run."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """Everything about a run that decides what is compiled. Counts are capacities."""

    hardware: Hardware
    iterated: bool
    sampler: str
    scheme: str
    tamed: bool
    jitter: bool
    compensated: bool
    pairs: bool
    block: int
    blocks: int
    """How many blocks all the clouds hold together; in the Picard iteration, the clouds of one iteration."""
    generations: int
    """How many iterations' particles a relaxed measure holds at once, for the direct sum."""
    levels: int
    iterations: int
    depth: int
    """The bridge has room for 2^depth steps of every block."""
    steps: int
    """At how many steps the Picard iteration can hold the measure."""
    records: int

    @property
    def sides(self) -> int:
        """At how many times a measure holds each particle: two if it interpolates between steps."""
        return 1 if self.levels == 1 else 2

    @property
    def slots(self) -> int:
        """How many blocks fit in a summary that lists the particles themselves."""
        return self.sides * self.blocks * self.generations


class Sizes(NamedTuple):
    """The sizes of a run: NumPy values if fixed, or traced. Tables are by iteration and level."""

    knots: Array | np.ndarray
    """Times from 0 to the horizon. Each interval takes as many equal steps, but see `Grid.grading`."""
    steps: Count
    """The number of steps on level 0, which is at most 2^depth."""
    depth: Count
    levels: Count
    iterations: Count
    skipped: Count
    """Iterations left out at the start, to measure what stopping the iteration does."""
    averaged: Count
    relaxation: ArrayLike
    counts: Array | np.ndarray
    firsts: Array | np.ndarray
    """The number of each cloud's first particle."""
    sparsity: Count
    """The run keeps a record every 2^sparsity finest steps."""
    grid: Grid | None
    disturbance: Disturbance | None = None
    """Each run of a stationary question has one, which may do nothing. So all share one program."""

    @property
    def is_long_run(self) -> bool:
        return self.disturbance is not None

    def time(self, step: Count, steps: Count) -> tuple[Array, Array]:
        """When a step begins, and its length, if there are `steps` in all."""
        knots, step = jnp.asarray(self.knots), jnp.asarray(step, jnp.int32)
        each = jnp.asarray(steps // (len(knots) - 1), jnp.int32)
        piece = jnp.minimum(step // each, len(knots) - 2) if len(knots) > 2 else 0
        h = (take(knots, piece + 1) - take(knots, piece)) / each.astype(float)
        t = take(knots, piece) + h * (step - piece * each).astype(float)
        if self.grid is None or self.grid.grading == 1:
            return t, h
        start, end = (knots[1] * ((step + k) / each).astype(float) ** self.grid.grading for k in (0, 1))
        return jnp.where(piece == 0, start, t), jnp.where(piece == 0, end - start, h)


def _depth(steps: int) -> int:
    return (steps - 1).bit_length()


def sizes_of(plan: Plan, layout: Layout, knots: Array | np.ndarray) -> Sizes:
    """The plan's sizes, padded to the layout."""
    counts = np.zeros((layout.iterations, layout.levels), np.int32)
    counts[: plan.iterations, : plan.levels] = plan.particles
    return Sizes(
        knots=knots,
        steps=np.int32(plan.steps),
        depth=np.int32(_depth(plan.steps)),
        levels=np.int32(plan.levels),
        iterations=np.int32(plan.iterations),
        skipped=np.int32(0),
        averaged=np.int32(averaged_iterations(plan)),
        relaxation=plan.relaxation,
        counts=counts,
        firsts=np.zeros_like(counts),
        sparsity=np.int32(_depth(-(-plan.finest_steps // layout.records))),
        grid=plan.grid,
    )


def width(equation: Equation) -> int:
    """The components of the state, or of the noise if it has more."""
    return max(math.prod(equation.traits.state), equation.traits.noises)


def _blocks_needed(plan: Plan, block: int) -> int:
    return max(2 * sum(-(-n // block) for n in row) - -(-row[0] // block) for row in plan.particles)


def _cheapest_block(plan: Plan, choices: list[int], hardware: Hardware) -> int:
    """The size of least cost. Large blocks waste places on small levels, and small ones waste launches."""
    if len(set(choices)) == 1:
        return choices[0]
    counts, steps = np.array(plan.particles, float), np.array(level_steps(plan), float)
    launch = hardware.tuning.launch or counts.max() / 2
    return min(choices, key=lambda block: (np.ceil(counts / block) @ steps).sum() * (block + launch))


def _largest_block(plan: Plan, equation: Equation, hardware: Hardware) -> int:
    """The largest block that stays in a CPU's cache. The Picard iteration's is an eighth, to fit its path."""
    numbers = hardware.tuning.block_size >> (3 * (plan.method in ITERATED))
    return max(2 * LANES, numbers >> (width(equation).bit_length() - 1))


def fixed_layout(plan: Plan, equation: Equation, hardware: Hardware, block: int | None = None) -> Layout:
    """The layout that fits one plan exactly."""
    if block is None:
        unit = SAMPLERS[plan.sampler].group or LANES
        most, largest = max(map(max, plan.particles)), _largest_block(plan, equation, hardware)
        fewest = -(-most // largest)
        pieces = range(fewest, fewest + (256 if hardware.tuning.on_cpu else _PIECES))
        block = _cheapest_block(plan, [unit * -(-most // (unit * count)) for count in pieces], hardware)
    iterated = plan.method in ITERATED
    pairs = sums_pairs(equation.interactions, equation.traits.state, plan.grid)
    return Layout(
        hardware=hardware,
        iterated=iterated,
        sampler=plan.sampler,
        scheme=plan.scheme,
        tamed=plan.tamed,
        jitter=plan.jitter,
        compensated=plan.compensated,
        pairs=pairs,
        block=block,
        blocks=_blocks_needed(plan, block) if pairs or not iterated else 1,
        generations=plan.iterations + 1 if pairs and iterated and plan.relaxation < 1 else 1,
        levels=plan.levels,
        iterations=plan.iterations,
        depth=_depth(plan.finest_steps),
        steps=plan.finest_steps if iterated else 0,
        records=plan.finest_steps,
    )


def _round_up(needed: int, least: int, factor: int) -> int:
    """The first of least, least × factor, least × factor², ... that is at least `needed`."""
    return least if needed <= least else _round_up(needed, least * factor, factor)


def first_block(plan: Plan) -> int:
    """The particles in a block of a small system: enough to outweigh the work that each block costs."""
    return SAMPLERS[plan.sampler].group or (plan.grid.break_even if plan.grid else 1024)


def _small_cloud(equation: Equation) -> int:
    """`SMALL_CLOUD`, or down to a quarter of it for a state of several components."""
    return SMALL_CLOUD >> min(2, (width(equation) - 1).bit_length() // 2)


def _padded_block(plan: Plan, equation: Equation, hardware: Hardware, small: bool) -> int:
    most = max(map(max, plan.particles))
    if not hardware.tuning.on_cpu:
        most = -(-most // (_PIECES if plan.levels > 1 else 1))
        # Past the size that fills the device, empty places cost time and memory.
        return _round_up(most, *((256, 4) if small else (4096, 8) if most <= _FULL else (_FULL, 2)))
    if (group := SAMPLERS[plan.sampler].group) or small:
        choices = [group or 256]
    elif plan.method != "particles":
        choices = [256, 2048]
    else:
        choices = [first_block(plan) if most <= _small_cloud(equation) else 4096]
    largest = _largest_block(plan, equation, hardware)
    fitting = [min(choices[0], largest), *(one for one in choices if one <= largest)]
    return _cheapest_block(plan, fitting, hardware)


def padded_layout(plan: Plan, equation: Equation, hardware: Hardware, records: int = RECORDS) -> Layout:
    """A layout with room to spare, so that the many plans of one solve share few compiled programs.

    Each capacity is rounded up in a geometric series, whose ratio is smaller where unused room costs more.
    """
    pairs, wide = sums_pairs(equation.interactions, equation.traits.state, plan.grid), width(equation) > WIDE
    block = _padded_block(plan, equation, hardware, pairs or wide)
    exact, iterated = fixed_layout(plan, equation, hardware, block), plan.method in ITERATED
    if not hardware.tuning.on_cpu:
        blocks = _round_up(exact.blocks, 32 if plan.method in MULTILEVEL and exact.blocks > 1 else 1, 2)
    elif wide:
        blocks = _round_up(exact.blocks, 1, 4)
    elif pairs:
        blocks = _round_up(exact.blocks, 8 if plan.method in MULTILEVEL else 1 if iterated else 4, 4)
    elif plan.method == "particles":
        blocks = _round_up(exact.blocks, max(1, _small_cloud(equation) // block), 8)
    else:
        blocks = _round_up(exact.blocks, 1 if iterated else 128, 8)
    # The blocks share the bridge's slots, so fewer blocks can take more steps.
    depth = -(-exact.blocks * (exact.depth + 2) // blocks) - 2
    return dataclasses.replace(
        exact,
        blocks=blocks,
        levels=_round_up(plan.levels, 8, 3) if plan.method in MULTILEVEL else 1,
        iterations=_round_up(plan.iterations, 128, 4) if iterated else 1,
        depth=_round_up(exact.depth, 16, 2) if iterated or blocks == 1 else _round_up(depth, 8, 2),
        steps=_round_up(exact.steps, 32 if pairs else 256 if plan.grid is None else 64, 4) if iterated else 0,
        records=records,
    )
