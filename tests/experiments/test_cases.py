"""The cases' answers, against values that were computed separately."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from experiments.cases import CASES
from experiments.fokker_planck import Equation, pull
from experiments.peers import finite_volumes

SEPARATELY = {
    "stopped": 0.483927,
    "bond": 0.8216564,
    "springs": 1.2992524,
    "five": 1.217092,
    "lorentzian": 0.816378,
    "magnet": 0.705495,
    "locked": 0.902153,
    "strip": 0.474487,
    "integrate_and_fire": 0.134775,
    "epidemic": [0.125282, 0.199420, 0.675298],
    "crashes": [0.818731, 0.712920],
    "systemic_risk": 0.0391460,
    "local_stochastic_volatility": 0.119235,
}


@pytest.mark.parametrize("name", SEPARATELY)
def test_a_computed_answer(name):
    assert_allclose(CASES[name].answer, SEPARATELY[name], rtol=0, atol=1e-6)


def confidence(t, x, mass):
    def kernel(gap):
        return gap * np.clip((0.3 - abs(gap)) / (x[1] - x[0]) + 0.5, 0, 1)

    return 5 * pull(kernel, x, mass), 0.1


def critical(t, x, mass):
    return x @ mass - x**3, 0.88**0.5


def crowd(t, x, mass):
    return 2 * mass / (x[1] - x[0]), 0.5


@pytest.mark.parametrize(
    ("coefficients", "start", "horizon", "reach", "power"),
    [
        (critical, stats.norm(1, 0.1), 30, 4, 1),
        (confidence, stats.uniform(-1, 2), 5, 2, 2),
        (crowd, stats.norm(0, 0.5), 1, 5, 1),
    ],
)
def test_a_recalled_answer_solves_its_fokker_planck_equation(coefficients, start, horizon, reach, power):
    found = Equation(coefficients, start.cdf, horizon, reach).expectation(lambda x: x**power, 200, 300)
    case = CASES[coefficients.__name__]
    assert abs(found.mean - case.answer) <= found.error + 1e-6 <= case.tol / 20


def test_the_share_lost_to_contagion():
    assert finite_volumes.run("contagion", 512, 256) == pytest.approx(CASES["contagion"].answer, abs=1e-6)
