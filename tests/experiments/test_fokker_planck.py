"""The reference solver's error bound, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from experiments import references
from experiments.fokker_planck import Equation, tail
from experiments.problems import radial_reference

pytestmark = pytest.mark.as_users

START = stats.norm(0.3, 0.4).cdf


def assert_bounded(found, truth):
    assert abs(found.mean - truth) <= found.error + 1e-9 <= 1e-4


def test_feedback_through_the_mean():
    law = references.linear(-1, 0.5, 0.7, 0.3, 0.16, 2.0)
    equation = Equation(lambda t, x, mass: (0.5 * x @ mass - x, 0.7), START, 2.0, 5.0)
    assert_bounded(equation.expectation(np.square), law.covariance[0, 0] + law.mean[0] ** 2)


def test_feedback_through_ranks():
    def start(x):
        return 1 - references.burgers_tail(x + 0.4, 0.2)

    equation = Equation(lambda t, x, mass: (tail(mass), 0.25), start, 0.8, 2.0)
    assert_bounded(equation.expectation(lambda x: x > 0), references.burgers_tail(0.4))


def test_a_jump_in_the_drift():
    # The law settles to exp(-2|x|).
    equation = Equation(lambda t, x, mass: (-np.sign(x), 1.0), START, 60.0, 12.0)
    assert_bounded(equation.expectation(np.square), 0.5)


def test_a_jump_in_the_noise_is_read_as_ito_would():
    # From 0, the oscillating Brownian motion is positive with probability σ₋ / (σ₋ + σ₊) at every time.
    def start(x):
        return np.where(x > 0, 0.75 + 0.5 * (special.ndtr(x / 0.6) - 0.5), 1.5 * special.ndtr(x / 0.2))

    equation = Equation(lambda t, x, mass: (0.0, np.where(x > 0, 1.5, 0.5)), start, 1.0, 10.0)
    assert_bounded(equation.expectation(lambda x: x > 0), 0.25)


@pytest.mark.parametrize(("reach", "cells"), [(2.0, 400), (10.0, 20)], ids=["narrow", "coarse"])
def test_a_poor_grid_shows_in_the_error(reach, cells):
    found = Equation(lambda t, x, mass: (0.0, 1.0), START, 1.0, reach).expectation(abs, cells, 50)
    assert found.error > abs(found.mean - stats.foldnorm(0.3 / 1.16**0.5, scale=1.16**0.5).mean()) > 1e-5


def test_the_radial_equation_in_one_dimension():
    assert radial_reference("aggregation", 1).mean == pytest.approx(0.537696, abs=1e-6)
