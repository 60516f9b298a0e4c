"""The one place where keys are split.

A key gives one key per replicate, and that one stream per (iteration, level, purpose). Within a
stream every number is addressed by (particle, dimension). So nothing depends on how particles are
grouped into blocks or replicates are spread over devices, and any two runs with one key share
their initial values and Brownian paths, whatever their step counts.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxmc._bits import Words, related, threefry
from jaxmc._errors import ModelError
from jaxmc._scheme.loops import Count

GROUPS = 64
"""Replicate i joins group i mod 64. Groups are independent."""

_MOST_LEVELS = 32
_OWN, _COMMON = np.uint32(0), np.uint32(1)


class Seed(NamedTuple):
    """The randomness of one replicate."""

    words: Words
    common: Words
    path: UInt32[Array, ""]
    """With `common`, its common noise: the replicates of one group take successive points of one sequence."""


def key_words(key: object) -> Words:
    """The words of a JAX key, an old-style key or an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)  # type: ignore[return-value]
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.shape:
            key = jax.random.key_data(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape == (4,):
            words: Any = key if isinstance(key, jax.core.Tracer) else np.asarray(key)
            return _folded(words[:2], words[2:3], words[3:])[0]
    raise ModelError(f"key must be one JAX key, such as jax.random.key(0), or an integer seed, not {key!r}.")


def _folded(words: Array | np.ndarray, first: np.ndarray, second: np.ndarray) -> Array:
    both = threefry(words, first, second, rounds=20)  # type: ignore[type-var]
    return (np if isinstance(both[0], np.ndarray) else jnp).stack(both, -1)  # type: ignore[no-any-return]


def seeds(words: Array | np.ndarray, replicates: np.ndarray) -> Seed:
    """The seeds of the replicates with these numbers. On the host, this compiles nothing."""
    numbers = replicates.astype(np.uint32)
    own = _folded(words, numbers, np.full_like(numbers, _OWN))
    return Seed(own, _folded(words, numbers % GROUPS, np.full_like(numbers, _COMMON)), numbers // GROUPS)  # type: ignore[arg-type]


def stream(words: Words, iteration: Count, level: Count) -> Words:
    """The key of one level of one iteration."""
    return related(words, _MOST_LEVELS * iteration + level)
