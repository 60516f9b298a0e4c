"""The published cases, at tolerances that keep them quick. The accuracy study has the rest."""

import jax
import numpy as np
import pytest

from experiments.cases import CASES
from tests.truth import FALSE_ALARM

pytestmark = pytest.mark.as_users

QUICK = {"stopped": 1e-2, "lorentzian": 3e-3, "curve": 1e-2, "magnet": 5e-3, "contagion": 3e-3}
SLOW = {
    "bond": 3e-3,
    "springs": 2e-2,
    "seasonal": 1e-2,
    "unlocked": 3e-2,
    "variance_and_ratio": 2e-2,
    "relative": None,
    "integrate_and_fire": 5e-3,
    "half_line": 5e-3,
    "epidemic": 3e-3,
    "crashes": 3e-3,
    "systemic_risk": 3e-3,
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_a_published_case_meets_its_answer(name):
    case = CASES[name]
    solution = case.solve(0, tol=(QUICK | SLOW)[name])
    assert solution.converged
    answer = np.ravel(jax.tree.leaves(case.answer))
    low, high = solution.interval(1 - FALSE_ALARM / answer.size)
    if "times" in case.question:
        np.testing.assert_array_equal(solution.times, case.question["times"])
        assert np.all(solution.path_error <= solution.tol)
        half = (high - low) / 2 * solution.path_error / solution.error
        low, high = solution.path - half, solution.path + half
    assert np.all((low <= answer) & (answer <= high))
