"""The parts of a fit that need no simulation."""

import chex
import numpy as np
from scipy import stats

from jaxmc._calibration.linearisation import Linearisation
from jaxmc._calibration.optimisers import box_minimum
from jaxmc._calibration.parameters import Parameters
from jaxmc._calibration.predictor import interpolated


def test_monte_carlo_noise_biases_neither_the_loss_nor_its_gradient():
    rng, estimates, naive = np.random.default_rng(0), [], []
    for _ in range(1000):
        # One draw moves both a residual and its slope, as the particles of a replicate do.
        noise = rng.standard_normal((16, 1))
        point = Linearisation(np.ones(1), np.ones(1), 0.1 + noise, (5 + noise)[..., None], 1e-5)
        estimates.append([point.loss, point.gradient[0]])
        naive.append(point.residuals.mean() ** 2)
    np.testing.assert_array_less(np.abs(np.mean(estimates, 0) - [0.01, 0.5]), 4 * stats.sem(estimates))
    assert np.mean(naive) - 0.01 > 4 * stats.sem(naive)


def test_interpolation_in_time_is_exact_for_a_cubic_up_to_both_ends():
    shares = np.array([0.0, 0.01, 0.37, 0.5, 0.99, 1.0])
    paths = (np.linspace(0, 1, 9) ** 3)[None, :, None]
    chex.assert_trees_all_close(interpolated(paths, shares, np.zeros(6, int))[0], shares**3, atol=1e-12)


def test_a_step_that_meets_a_bound_is_the_best_along_it():
    root, wanted = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([2.0, 0.0])
    step = box_minimum(-root.T @ root @ wanted, root, -np.ones(2), np.ones(2))
    chex.assert_trees_all_close(step, np.array([1.0, 0.5]))


def test_nested_and_array_parameters_are_chosen_by_name():
    params = {"drift": {"matrix": np.eye(2), "rate": 2.0}, "noise": 0.5}
    parameters = Parameters.of(params, "drift", {"drift.rate": (0, None)})
    assert parameters.labels[1::3] == ["drift.matrix[0,1]", "drift.rate"]
    assert parameters.low.tolist() == [-np.inf] * 4 + [0]
    doubled = {"drift": {"matrix": 2 * np.eye(2), "rate": 4.0}, "noise": 0.5}
    chex.assert_trees_all_close(parameters.params(2 * parameters.start), doubled)
