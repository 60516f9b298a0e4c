import numpy as np
import pytest

from jaxmc._solver.accuracy.extrapolation import columns


def table(bias, steps=64, noise=1e-9):
    """The error and the claimed bias of each supported column, for runs with this bias as a function of h."""
    wobble = noise * np.random.default_rng(0).standard_normal((6, 1, 16, 1))
    ladder = [bias(2**rung / steps) + wobble[rung] for rung in range(6)]
    return [(abs(column.mean()), float(claimed.bound.max())) for column, claimed in columns(ladder, 0.0)]


def test_a_smooth_expansion_is_extrapolated_and_each_column_bounds_its_bias():
    found = table(np.expm1)
    assert len(found) == 4
    assert found[-1][0] < 1e-4 * found[0][0]
    assert all(error <= claimed < 10 * error for error, claimed in found)


@pytest.mark.parametrize("order", [0.25, 0.5])
def test_a_slow_order_is_measured_and_not_extrapolated(order):
    ((error, claimed),) = table(lambda h: h**order)
    assert claimed == pytest.approx(error, rel=1e-3)


def test_a_change_that_vanishes_by_cancellation_is_not_trusted():
    error, claimed = table(lambda h: h - 64 / 3 * h**2)[0]
    assert claimed >= error


def test_changes_that_are_only_noise_support_nothing():
    assert len(table(lambda h: 1e-6 * h, noise=1.0)) == 1
