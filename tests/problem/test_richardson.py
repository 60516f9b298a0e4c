import chex
import numpy as np
import pytest

from jaxmc._problem.richardson import aligned, extrapolated


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_each_column_removes_one_more_power_of_the_step(order):
    steps = 0.5 ** np.arange(5, 0, -1)
    removable = 7 + sum((power + 1) * steps**power for power in range(1, order + 1)) + 0 * steps
    chex.assert_trees_all_close(np.array(extrapolated(removable, order)), np.full(5 - order, 7.0))
    rest = extrapolated(steps ** (order + 1), order)
    chex.assert_trees_all_close(rest[1] / rest[0], 2.0 ** (order + 1))


def test_alignment_interpolates_only_the_differences_between_runs():
    def path(steps, times):
        t = np.linspace(0, 1, times + 1)
        return np.stack([np.sin(5 * t) + t / steps, np.exp(t) - 2 * t / steps], -1)

    runs = aligned([path(steps, steps) for steps in (12, 6, 3)])
    chex.assert_trees_all_close(runs, [path(steps, 12) for steps in (12, 6, 3)], atol=1e-12)
