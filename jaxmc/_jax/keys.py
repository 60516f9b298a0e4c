"""Keys as raw data, and counter-based random bits. Each function takes NumPy's arrays or JAX's."""

import numbers
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxmc._errors import ModelError
from jaxmc._jax.internals import is_tracer

Word = TypeVar("Word", Array, np.ndarray)
"""An array of 32-bit unsigned integers."""
KeyData = UInt32[Array, "*batch 2"]
"""The raw data of a threefry key."""

_U = np.uint32
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


def mix(word: Word) -> Word:
    """MurmurHash3's finaliser: a bijection in which each bit affects all others."""
    word = (word ^ (word >> _U(16))) * _U(0x85EBCA6B)
    word = (word ^ (word >> _U(13))) * _U(0xC2B2AE35)
    return word ^ (word >> _U(16))


def threefry(key: Word, first: Word, second: Word, rounds: int = 13) -> tuple[Word, Word]:
    """The Threefry generator: two random 32-bit integers for each pair of counters.

    Thirteen rounds pass BigCrush (Salmon, Moraes, Dror and Shaw, 2011). JAX's own twenty run as a loop on
    the CPU, which does not fuse with the arithmetic around it.
    """
    keys = (key[0], key[1], key[0] ^ key[1] ^ _U(0x1BD11BDA))
    first, second = first + keys[0], second + keys[1]
    for done in range(1, rounds + 1):
        turn = _ROTATIONS[(done - 1) % 8]
        first = first + second
        second = ((second << _U(turn)) | (second >> _U(32 - turn))) ^ first
        if done % 4 == 0:
            first, second = first + keys[done // 4 % 3], second + keys[(done // 4 + 1) % 3] + _U(done // 4)
    return first, second


def related(key: Array, label: Array | np.integer | int) -> Array:
    """The data of another key for each label. It is a cheap hash, so `key` must be random already."""
    offset = (jnp.asarray(label).astype(_U) + _U(1)) * _U(0x9E3779B9)
    return mix(key + offset)


def as_key(key_data: Array) -> Array:
    """A typed JAX key from its key data."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def centred(bits: Array) -> Array:
    """Uniform numbers on (-1, 1) from random bits. They are midpoints of equal cells, so never ±1."""
    dropped = 8 if jnp.result_type(float) == np.float32 else 0
    signed = jax.lax.bitcast_convert_type(bits, jnp.int32) >> dropped
    return (signed.astype(float) + 0.5) * 2.0 ** (dropped - 31)


def key_data_of(key: object) -> KeyData:
    """The data of a JAX key, an old-style key or an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)  # type: ignore[return-value]
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.shape:
            key = jax.random.key_data(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape == (4,):
            key_data: Any = key if is_tracer(key) else np.asarray(key)
            return folded(key_data[:2], key_data[2:3], key_data[3:])[0]
    raise ModelError(f"key must be one JAX key, such as jax.random.key(0), or an integer seed, not {key!r}.")


def folded(key_data: Array | np.ndarray, first: np.ndarray, second: np.ndarray) -> Array:
    """The data of an independent key for each pair of counters, as `jax.random.fold_in` gives for one."""
    both = threefry(key_data, first, second, rounds=20)  # type: ignore[type-var]
    return (np if isinstance(both[0], np.ndarray) else jnp).stack(both, -1)  # type: ignore[no-any-return]
