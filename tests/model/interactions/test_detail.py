"""The measure of structure within cells, on clouds whose law is known. Places are counted in cells."""

import numpy as np
import pytest

from jaxmc._model.interactions.detail import of_density, of_ranks, of_regression
from jaxmc._problem import policy

COUNT, SYSTEMS = 4096, 16
MASSES = np.full(COUNT, 1 / COUNT)


def measured(detail):
    """The mean over systems, and its standard error."""
    details = np.array([detail(np.random.default_rng(seed))[:, 0] for seed in range(SYSTEMS)])
    return details.mean(0), details.std(0, ddof=1) / SYSTEMS**0.5


def test_a_smooth_law_has_none():
    mean, noise = measured(lambda rng: of_density(6 * rng.normal(size=COUNT), MASSES))
    assert (np.abs(mean[1:]) < policy.SURELY * noise[1:]).all()


def test_ripples_in_a_density_show_as_their_mean_square():
    def rippled(rng):
        return of_density((rng.integers(0, 400, COUNT) + rng.uniform(0, 0.5, COUNT)) / 8, MASSES)

    # The density is 0 or twice its mean, and a window of 1/256 sees 1/32 less of that at the edges.
    mean, noise = measured(rippled)
    assert abs(mean[-1] - (1 - 1 / 32)) < policy.SURELY * noise[-1]


@pytest.mark.parametrize(("amplitude", "explained"), [(0.0, 0.0), (2**0.5, 0.5)])
def test_ripples_in_a_regression_are_told_from_noise(amplitude, explained):
    def regression(rng):
        x = rng.uniform(0, 4, COUNT)
        return of_regression(
            x, MASSES, (amplitude * np.sin(10 * np.pi * x) + rng.normal(size=COUNT))[:, None]
        )

    # The window of 1/64 of a cell smooths the sine by 1%.
    mean, noise = measured(regression)
    assert abs(mean[3] - 0.99 * explained) < policy.SURELY * noise[3]


def test_an_atom_has_one_rank_and_a_clump_has_many():
    assert of_ranks(np.zeros(COUNT), MASSES)[1] == 0
    assert of_ranks(np.linspace(0, 0.01, COUNT), MASSES)[1] == pytest.approx(1, abs=2 / COUNT)
