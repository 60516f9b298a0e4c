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

from jaxmc._errors import ModelError

Words = UInt32[Array, "*batch 2"]
"""The raw data of a threefry key."""

_MOST_LEVELS = 32


class Stream(NamedTuple):
    """The randomness of one level of one iteration."""

    initial: Words
    increments: Words


def as_key(words: Any) -> Array:
    """A JAX key from its words."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def key_words(key: Any) -> Any:
    """The words of a JAX key, an old-style key or an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        if jax.random.key_impl(key) == "threefry2x32":
            return jax.random.key_data(key)
        return jax.random.bits(key, (2,), jnp.uint32)
    if dtype == np.uint32 and shape == (2,):
        return key
    raise ModelError(f"key must be one JAX key, such as jax.random.key(0), or an integer seed, not {key!r}.")


def fold(words: Words, label: Any) -> Words:
    """The words of an independent key for each label, such as a replicate's number."""
    labels = jnp.asarray(label, jnp.uint32)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(as_key(words), labels.reshape(-1))
    return jax.random.key_data(keys).reshape(*labels.shape, 2)


def streams(words: Words, iteration: Any, levels: int) -> Stream:
    """The streams of one iteration, stacked by level."""
    labels = 2 * _MOST_LEVELS * iteration + jnp.arange(2 * levels).reshape(levels, 2)
    both = fold(words, labels)
    return Stream(both[:, 0], both[:, 1])
