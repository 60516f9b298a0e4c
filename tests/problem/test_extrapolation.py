import numpy as np
import pytest

from jaxmc._problem.extrapolation import AssumedOrder, columns


def table(bias, steps=64, noise=1e-9, order=1, assumed=AssumedOrder()):  # noqa: B008
    """The error and the claimed bias of each supported column, for runs with this bias as a function of h."""
    wobble = noise * np.random.default_rng(0).standard_normal((6, 1, 16, 1))
    hierarchy = [bias(2**level / steps) + wobble[level] for level in range(6)]
    return [
        (abs(one.values.mean()), float(one.bias.bound.max()))
        for one in columns(hierarchy, order, assumed, 0.0)
    ]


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


def test_a_second_order_scheme_that_shows_only_first_order_is_bounded_as_such():
    ((error, claimed),) = table(lambda h: h, order=2)
    assert claimed == pytest.approx(error, rel=1e-3)


def test_order_one_half_is_covered_where_noise_hides_the_order():
    rough = AssumedOrder(2**0.5, 2**0.5)
    error, claimed = table(lambda h: h**0.5, noise=0.05, assumed=rough)[0]
    assert claimed >= error
