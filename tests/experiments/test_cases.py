"""The cases' answers, against values that were computed separately."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from experiments.cases import CASES, HIDDEN
from experiments.fokker_planck import Equation, pull
from experiments.peers import finite_volumes
from experiments.scoring import error_bars

pytestmark = pytest.mark.as_users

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


HIDDEN_SEPARATELY = {
    "earnings": "8.792",
    "earnings_table": "8.792",
    "dose": "0.8822",
    "phase": "0.000037",
    "slow_mean": "1.4985",
    "hilltop": "0.428",
    "root": "0.2211",
    "root_no_wall": "0.4513",
    "root_no_wall_at_zero": "0.000000",
    "upswing": "0.7067",
    "exponential_neuron": "13.2325",
    "exponential_neuron_to_0": "13.2325",
    "seed": "0.9405",
    "minority": "0.738",
    "spike": "0.754",
}


@pytest.mark.parametrize(("name", "digits"), HIDDEN_SEPARATELY.items())
def test_a_hidden_case_has_its_answer_to_the_last_digit(name, digits):
    assert HIDDEN[name].answer == pytest.approx(float(digits), abs=10.0 ** -len(digits.split(".")[1]))


@pytest.mark.parametrize("name", [name for name in HIDDEN if name.startswith("earnings")])
def test_a_call_is_priced_at_the_variance_of_its_own_model(name):
    times = (jnp.arange(252_000.0) + 0.5) / 252_000
    variance = np.mean(np.square(HIDDEN[name].model().diffusion(times, 1.0, None, None)), dtype=float)
    assert HIDDEN[name].answer == pytest.approx(200 * stats.norm.cdf(variance**0.5 / 2) - 100, abs=1e-3)


def test_an_infinite_error_holds_and_a_nan_or_a_false_zero_does_not():
    bars = error_bars([1, 1, 1, 0, np.nan, 0], [0.5, np.inf, 0, 0, np.inf, np.nan], 0.0)
    np.testing.assert_array_equal(bars, [2, 0, np.inf, 0, np.inf, np.inf])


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
