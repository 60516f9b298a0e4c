import chex
import jax
import numpy as np
import pytest
from scipy.stats import qmc

from jaxmc._particles.scheme import sobol

TABLED = len(sobol._tables()[0])
ROWS, SCRAMBLES = 8, 400
SIZE = ROWS * sobol.LANES


def plain(dimensions, rows):
    by_row, by_lane = jax.device_get(jax.jit(sobol.plain_points)(np.uint32(dimensions), np.uint32(rows)))
    return sobol.reverse_bits(by_row[:, :, None] ^ by_lane[:, None]).reshape(len(by_row), -1).T / 2**32


@jax.jit
def _scrambled(seeds, dimensions):
    rows = np.arange(ROWS, dtype=np.uint32)
    return jax.vmap(lambda key_data: sobol.scrambled(sobol.sobol_points(key_data, dimensions, rows)))(seeds)


def scrambled(*dimensions):
    seeds = np.random.default_rng(0).integers(2**32, size=(SCRAMBLES, 2), dtype=np.uint32)
    return np.asarray(_scrambled(seeds, np.uint32(dimensions))).reshape(SCRAMBLES, -1, SIZE) / 2**32


def test_the_first_points_are_scipys_in_every_tabled_dimension():
    index = np.arange(SIZE)
    # SciPy walks through the same points in Gray-code order.
    ours = plain(np.arange(TABLED), np.arange(ROWS))[index ^ (index >> 1)]
    chex.assert_trees_all_equal(ours, qmc.Sobol(TABLED, scramble=False, bits=32).random(SIZE))


def test_the_directions_of_high_bits_are_scipys():
    bits = np.arange(7, 21)
    ours = plain(np.arange(40), 1 << (bits - 7))[:: sobol.LANES]
    theirs = [
        qmc.Sobol(40, scramble=False).fast_forward(2 ** (int(bit) + 1) - 1).random(1)[0] for bit in bits
    ]
    chex.assert_trees_all_equal(ours, np.array(theirs))


@pytest.mark.parametrize("first", [0, TABLED - 1, TABLED, 10**6])
def test_scrambled_points_are_uniform_stratified_and_unbiased_on_both_sides_of_the_tables_end(first):
    points = scrambled(first, first + 1)
    rows = np.sort((points.reshape(-1, sobol.LANES) * sobol.LANES).astype(int))
    assert (rows == np.arange(sobol.LANES)).all()
    x, y = points[:, 0], points[:, 1]
    # Each has mean zero: one point, that point in two dimensions, and the whole set.
    estimates = np.array(
        [x[:, 0] - 1 / 2, x[:, 0] ** 2 - 1 / 3, x[:, 5] * y[:, 5] - 1 / 4, (x * y).mean(1) - 1 / 4]
    )
    scores = estimates.mean(1) / estimates.std(1, ddof=1) * np.sqrt(SCRAMBLES)
    chex.assert_trees_all_close(scores, np.zeros(4), atol=4)


def test_past_the_table_an_integral_is_no_noisier_than_with_random_points():
    variances = []
    for first in range(TABLED, TABLED + 40, 2):
        x, y = np.moveaxis(scrambled(first, first + 1), 1, 0) - 0.5
        variances.append((12 * x * y).mean(1).var() * SIZE)
    error = np.std(variances, ddof=1) / np.sqrt(len(variances))
    assert np.mean(variances) < 1 + 4 * error, variances
