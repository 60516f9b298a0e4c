"""The parts of a fit that need no simulation."""

import chex
import numpy as np
import pytest

from jaxmc._inference.optimisers import box_minimum
from jaxmc._inference.parameters import Parameters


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


def test_a_fitted_series_keeps_its_labels():
    rates = pytest.importorskip("pandas").Series({1: 2.0, 2: 3.0})
    fitted = Parameters.of({"rates": rates}, "rates", None).params(np.array([4.0, 5.0]))
    assert dict(fitted["rates"]) == {1: 4, 2: 5}
