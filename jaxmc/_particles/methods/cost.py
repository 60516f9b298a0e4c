"""The work and the memory that a run needs, known before it starts."""

import math

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.values import float_type
from jaxmc._model.equation import Equation
from jaxmc._particles.methods.layout import Layout
from jaxmc._particles.scheme.steps import SCHEMES
from jaxmc._problem.plan import ITERATED, Plan, level_steps

_TABLE_ALLOWANCE = 1024
"""Numbers per time for grid tables and moments, whose exact size is not known yet."""


def counted_cost(plan: Plan, pairs: bool) -> float:
    """The particle steps in one run, counted once for each stage of the scheme.

    With the direct sum over pairs, it is the evaluations of the kernel: each step meets every source.
    """
    steps = np.array(level_steps(plan), dtype=float) * len(SCHEMES[plan.scheme].stages)
    counts = np.array(plan.particles, dtype=float)
    # Above level 0, each particle has a coarse twin that takes half as many steps.
    work = counts @ np.concatenate([steps[:1], 1.5 * steps[1:]])
    if not pairs:
        return float(work.sum())
    sources = 2 * counts.sum(1) - counts[:, 0]
    if plan.method in ITERATED:
        sources = np.concatenate([counts[0, :1], sources[:-1]])
        sources = sources if plan.relaxation == 1 else sources.cumsum()
    return float(work @ sources)


def bytes_needed(layout: Layout, equation: Equation) -> int:
    """An estimate of the peak memory of one run."""
    traits, order = equation.traits, SCHEMES[layout.scheme].order
    state, output = math.prod(traits.state), traits.observed.size
    per_particle = (
        (2 + order) * state + 1 + (layout.depth + 3 + order) * traits.noises + 3 * len(equation.events)
    )
    measure = _TABLE_ALLOWANCE + layout.pairs * layout.slots * layout.block * (state + 1)
    if layout.iterated:
        numbers = layout.block * per_particle + 6 * (layout.steps + 1) * measure
    else:
        numbers = layout.blocks * layout.block * per_particle + 8 * layout.levels * measure
    return (numbers + 4 * layout.levels * layout.records * output) * float_type().itemsize


def check_memory(layout: Layout, equation: Equation, runs: int = 1) -> None:
    """Refuse runs that cannot fit side by side."""
    needed, available = runs * bytes_needed(layout, equation), layout.hardware.memory
    if needed > available:
        raise ModelError(
            f"This plan needs about {needed / 1e9:.3g} GB of memory, and the device has "
            f"{available / 1e9:.3g} GB. Use fewer particles or steps and average several runs, or use "
            "iterated-mlmc with Moments or a grid, whose memory does not grow with the particles."
        )
