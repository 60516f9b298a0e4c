"""How much memory a run needs, known before anything is allocated."""

import math

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.values import float_type
from jaxmc._model.equation import Equation
from jaxmc._particles.methods.layout import Layout
from jaxmc._particles.scheme.steps import SCHEMES

_TABLE_ALLOWANCE = 1024
"""Words per time for grid tables and moments, whose exact size is not known yet."""


def bytes_needed(layout: Layout, equation: Equation) -> int:
    """An estimate of the peak memory of one run."""
    traits, order = equation.traits, SCHEMES[layout.scheme].order
    state, output = math.prod(traits.state), traits.observed.size
    per_particle = (
        (2 + order) * state + 1 + (layout.depth + 3 + order) * traits.noises + 3 * len(equation.events)
    )
    measure = _TABLE_ALLOWANCE + layout.pairs * layout.slots * layout.block * (state + 1)
    if layout.iterated:
        words = layout.block * per_particle + 6 * (layout.steps + 1) * measure
    else:
        words = layout.blocks * layout.block * per_particle + 8 * layout.levels * measure
    return (words + 4 * layout.levels * layout.records * output) * float_type().itemsize


def check_memory(layout: Layout, equation: Equation, runs: int = 1) -> None:
    """Refuse runs that cannot fit side by side."""
    needed, available = runs * bytes_needed(layout, equation), layout.hardware.memory
    if needed > available:
        raise ModelError(
            f"This plan needs about {needed / 1e9:.3g} GB of memory, and the device has "
            f"{available / 1e9:.3g} GB. Use fewer particles or steps and average several runs, or use "
            "iterated-mlmc with Moments or a grid, whose memory does not grow with the particles."
        )
