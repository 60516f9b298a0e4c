"""Scrambled Sobol points, addressed by (particle, dimension) and made on the device.

Points are 32-bit integers, kept with their bits reversed until the end. A nested scramble is then a few
multiplications, since a product carries only from low bits to high (Burley, "Practical hash-based Owen
scrambling", 2020; the multipliers are Vegdahl's). The direction numbers are Joe and Kuo's, as SciPy
ships them; their licence is in `sobol_directions.LICENSE`.
"""

import functools
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxmc._jax.keys import KeyData, Word, mix

_LANE_BITS = 7
LANES = 1 << _LANE_BITS
"""Particles are numbered in rows of this many, and a block is a whole number of rows."""

_U = np.uint32


def reverse_bits(word: Word) -> Word:
    """The 32 bits in the opposite order."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0xFFFF)):
        word = ((word >> _U(shift)) & _U(mask)) | ((word & _U(mask)) << _U(shift))
    return word


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """By dimension: the points of the first row, and the direction numbers of the row's bits."""
    with resources.files(__package__).joinpath("sobol_directions.npy").open("rb") as file:
        directions = reverse_bits(np.load(file))
    bits = (np.arange(LANES, dtype=_U)[:, None] >> np.arange(_LANE_BITS, dtype=_U)) & _U(1)
    return np.bitwise_xor.reduce(directions[:, None, :_LANE_BITS] * bits, -1), directions[:, _LANE_BITS:]


class Points(NamedTuple):
    """Points, bits reversed, in factors: the one in a row and a lane is `by_row ^ by_lane`."""

    by_row: UInt32[Array, "k rows"]
    by_lane: UInt32[Array, "k lanes"]
    shift: UInt32[Array, " k"]
    factor: UInt32[Array, " k"]
    """With `shift`, the seed of each dimension's scramble."""


def plain_points(dimensions: UInt32[Array, " k"], rows: UInt32[Array, " rows"]) -> tuple[Array, Array]:
    """Sobol's own points, by row and by lane: the XOR of the direction numbers of the index's bits."""
    first_row, directions = (jnp.take(table, dimensions, 0, mode="clip") for table in _tables())
    bits = (rows[:, None] >> jnp.arange(directions.shape[1], dtype=_U)[None]) & _U(1)
    return jax.lax.reduce(directions[:, None] * bits[None], _U(0), jax.lax.bitwise_xor, (2,)), first_row


def _latin_points(seed: UInt32[Array, "k 1"], rows: Array) -> tuple[Array, Array]:
    """Points past the end of the table: each row is stratified, in an order of its own."""
    row, lane = rows[None], jnp.arange(LANES, dtype=_U)[None]
    for byte, multiplier in enumerate((0x2D, 0x6B, 0x35, 0x59)):
        lane = ((lane + (seed >> _U(8 * byte))) * _U(multiplier)) & _U(LANES - 1)
        lane = lane ^ (lane >> _U(3))
    return (row << _U(_LANE_BITS)) | (mix(seed ^ mix(row)) & _U(LANES - 1)), lane


def sobol_points(key_data: KeyData, dimensions: UInt32[Array, " k"], rows: UInt32[Array, " rows"]) -> Points:
    """The factors of these rows' points in these dimensions, with the seeds of their scrambles."""
    shift = mix(mix(dimensions + key_data[0]) ^ key_data[1])
    factor = mix(shift + key_data[0])
    tabled = dimensions[:, None] < len(_tables()[0])
    choices = zip(plain_points(dimensions, rows), _latin_points(mix(factor)[:, None], rows), strict=True)
    by_row, by_lane = (jnp.where(tabled, sobol, latin) for sobol, latin in choices)
    return Points(by_row, by_lane, shift, factor | _U(1))


def scrambled(points: Points) -> UInt32[Array, "k rows lanes"]:
    """The points after Owen's scramble. Each is uniform on the cube, and together they fill it evenly."""
    word = points.by_row[:, :, None] ^ points.by_lane[:, None]
    word = word ^ (word * _U(0x3D20ADEA))
    word = (word + points.shift[:, None, None]) * points.factor[:, None, None]
    word = word ^ (word * _U(0x05526C56))
    return reverse_bits(word ^ (word * _U(0x53A22864)))
