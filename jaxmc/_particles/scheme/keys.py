"""The one place where keys are split.

A key gives one key per replicate, and that one stream per (iteration, level, purpose). Within a
stream every number is addressed by (particle, dimension). So nothing depends on how particles are
grouped into blocks or replicates are spread over devices, and any two runs with one key share
their initial values and Brownian paths, whatever their step counts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, UInt32

from jaxmc._jax.keys import KeyData, folded, related
from jaxmc._particles.scheme.loops import Count

GROUPS = 64
"""Replicate i joins group i mod 64. Groups are independent."""

_MOST_LEVELS = 32
"""More levels than any run has, so that no two streams share a label."""
_OWN, _COMMON = np.uint32(0), np.uint32(1)


class Seed(NamedTuple):
    """The randomness of one replicate."""

    key_data: KeyData
    common: KeyData
    path: UInt32[Array, ""]
    """With `common`, its common noise: the replicates of one group take successive points of one sequence."""


def seeds(key_data: Array | np.ndarray, replicates: np.ndarray) -> Seed:
    """The seeds of the replicates with these numbers. On the host, this compiles nothing."""
    numbers = replicates.astype(np.uint32)
    own = folded(key_data, numbers, np.full_like(numbers, _OWN))
    return Seed(own, folded(key_data, numbers % GROUPS, np.full_like(numbers, _COMMON)), numbers // GROUPS)  # type: ignore[arg-type]


def stream(key_data: KeyData, iteration: Count, level: Count) -> KeyData:
    """The key of one level of one iteration."""
    return related(key_data, _MOST_LEVELS * iteration + level)
