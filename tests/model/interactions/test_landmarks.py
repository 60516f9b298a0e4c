import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import Kernel
from jaxmc._model.interactions.landmarks import landmarks_of
from tests.model.interactions.shared import assert_covered, assert_solved, fields, frozen, grid_for, reader

COUNT = 2048
EVEN = np.full(COUNT, 1 / COUNT)


def cloud(dimension):
    return np.random.default_rng(1).normal(size=(COUNT, dimension))


@pytest.mark.parametrize(("dimension", "resolution"), [(2, 0), (3, 0), (5, 1)])
def test_landmarks_agree_with_the_sum_over_pairs(dimension, resolution):
    """The kernel is neither symmetric nor a function of x - y."""
    kernel, states = Kernel(lambda x, y, p: jnp.exp(-jnp.sum((x - y / 2) ** 2) / 8)), cloud(dimension)
    points = 0.9 * states[:64]
    truth = np.exp(-np.square(points[:, None] - states / 2).sum(-1) / 8).mean(1)
    assert_covered(fields(kernel, states, EVEN, points, resolution=resolution), truth, sharper_than=0.01)


def test_a_kernel_of_low_rank_is_exact_under_a_signed_measure_and_in_any_units():
    units, states = np.array([1e-3, 1, 1, 1e3]), cloud(4)
    signed, equation = EVEN * (1 + 2 * np.sign(states[:, 0])), frozen(Kernel(lambda x, y, p: y - x), (4,))
    grid = grid_for(equation, states * units, EVEN)
    m = reader(equation)(grid, states * units, signed, states[:8] * units) / units
    np.testing.assert_allclose(m, signed @ states - signed.sum() * states[:8], atol=1e-4)


def test_a_kernel_that_jumps_takes_no_landmarks():
    equation = frozen(Kernel(lambda x, y, p: jnp.sum((x - y) ** 2) < 1), (3,))
    assert grid_for(equation, cloud(3), EVEN).landmarks is None


def test_the_first_landmarks_reach_a_small_cluster():
    clouds = cloud(3)[None] + 100 * (np.arange(COUNT) < 20)[None, :, None]
    assert np.max(landmarks_of(clouds)[:8]) > 50


def test_a_point_gives_finite_weights():
    found = fields(Kernel(lambda x, y, p: jnp.sum(x * y)), np.ones((COUNT, 3)), EVEN, np.eye(3))
    np.testing.assert_allclose(found, 1, rtol=1e-4)


def test_five_dimensions_meet_their_answer_on_landmarks():
    assert assert_solved("five").plan.grid.landmarks is not None


@pytest.mark.slow
def test_bounded_confidence_meets_its_answer():
    assert_solved("confidence", tol=2e-3)
