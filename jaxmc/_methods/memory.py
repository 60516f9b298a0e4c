"""How much memory a run needs, known before anything is allocated."""

import functools
import math
import os
from pathlib import Path

import jax

from jaxmc._equation.inspection import Traits
from jaxmc._equation.values import float_type
from jaxmc._errors import ModelError
from jaxmc._methods.layout import Layout

_TABLE_ALLOWANCE = 1024
"""Words per time for grid tables and moments, whose exact size is not known yet."""


def bytes_needed(layout: Layout, traits: Traits, pairs: bool) -> int:
    """An estimate of the peak memory of one run."""
    state, output = math.prod(traits.state), math.prod(traits.output)
    per_particle = 3 * state + 1 + (layout.depth + 3) * traits.noises
    measure = output + _TABLE_ALLOWANCE + pairs * layout.slots * layout.block * (state + 1)
    if layout.iterated:
        words = layout.block * per_particle + 6 * (layout.steps + 1) * measure
    else:
        words = layout.blocks * layout.block * per_particle + 4 * layout.levels * measure
    return (words + 2 * layout.records * output) * float_type().itemsize


@functools.cache
def bytes_available() -> int:
    """The memory of the default device; for a CPU, of the machine or its container."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    if not hasattr(os, "sysconf"):
        return 8 << 30
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical


def check_memory(layout: Layout, traits: Traits, pairs: bool, runs: int = 1) -> None:
    """Refuse runs that cannot fit side by side."""
    needed, available = runs * bytes_needed(layout, traits, pairs), bytes_available()
    if needed > available:
        raise ModelError(
            f"This plan needs about {needed / 1e9:.3g} GB of memory, and the device has "
            f"{available / 1e9:.3g} GB. Use fewer particles or steps and average several runs, or use "
            "iterated-mlmc with Moments or a grid, whose memory does not grow with the particles."
        )
