"""Comparing an estimate with a known answer."""

import numpy as np

FALSE_ALARM = 1e-4


def assert_true(solution, truth):
    """The solution met its tolerance, and an interval that misses once in 10,000 times holds the truth."""
    assert solution.converged
    assert np.all(solution.error <= solution.tol)
    low, high = solution.interval(1 - FALSE_ALARM / np.size(truth))
    assert np.all((low <= truth) & (truth <= high)), f"{truth} is not within\n{solution}"
