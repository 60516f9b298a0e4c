"""A quick version of `experiments/accuracy.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc
from experiments import references
from experiments.accuracy import THE_PAPER, score
from experiments.problems import PROBLEMS, Problem
from tests.truth import FALSE_ALARM, assert_true

pytestmark = pytest.mark.as_users

SEEDS = 20


@pytest.mark.parametrize(
    ("name", "tol", "options"),
    [
        ("kuramoto", 3e-4, {}),
        ("polynomial", 5e-3, {}),
        ("burgers 0.4", 3e-3, {}),
        ("aggregation", 2e-3, {}),
        ("kuramoto", 2e-2, THE_PAPER),
        ("polynomial", 4e-2, {"method": "iterated-mlmc"}),
    ],
)
def test_the_error_is_within_the_tolerance_and_the_intervals_cover(name, tol, options):
    found = score(PROBLEMS[name](), tol, SEEDS, **options)
    assert found.true_error**2 * SEEDS <= stats.chi2.isf(FALSE_ALARM, SEEDS)
    assert (found.true_error / found.claimed_error) ** 2 <= stats.f.isf(FALSE_ALARM, SEEDS, 15 * SEEDS)
    assert found.coverage * SEEDS >= stats.binom.ppf(FALSE_ALARM, SEEDS, 0.95)


@pytest.mark.parametrize(
    ("name", "tol", "options"),
    [
        ("polynomial", 3e-2, {"method": "picard"}),
        ("polynomial", 3e-2, {"method": "picard-growing"}),
        ("burgers 0.7", 2e-2, {"method": "iterated-mlmc"}),
        ("burgers 0.5", 3e-3, {"method": "coupled-mlmc"}),
        (
            "burgers 0.4",
            1e-2,
            {"method": "particles", "grid": False, "sampler": "random", "extrapolate": False},
        ),
        ("oscillators", 3e-4, {}),
        ("double_well", 1e-2, {}),
        ("linear", 2e-3, {}),
        ("cucker_smale", 1e-2, {}),
    ],
)
def test_each_method_and_model_meets_its_reference(name, tol, options):
    model, truth = PROBLEMS[name]()
    solution = jaxmc.solve(model, tol=tol, key=0, **options)
    assert_true(solution, truth)
    assert solution.method == options.get("method", "particles")
    assert solution.plan.grid is None or options.get("grid", True)
    assert solution.plan.extrapolation == 0 or options.get("extrapolate", True)


@pytest.mark.slow
def test_an_expectation_that_decays_to_almost_nothing():
    """Oscillators below their transition. Every coarse run ends near zero, and so all seem to agree."""
    model = jaxmc.models.kuramoto(coupling=-0.5, horizon=16.0)
    orders = np.arange(1, 25)

    def rate(t, modes):
        padded = np.concatenate([[1], modes, [0]])
        return orders / 2 * (0.5 * modes[0] * (padded[:-2] - padded[2:]) - orders * modes)

    truth = integrate.solve_ivp(rate, (0, 16), np.ones(24), "LSODA", rtol=1e-8, atol=1e-10).y[0, -1]
    found = score(Problem(model.replace(observable=jnp.cos), truth), 4e-3, 60)
    assert found.coverage * 60 >= stats.binom.ppf(FALSE_ALARM, 60, 0.95)
    assert (found.true_error / found.claimed_error) ** 2 <= stats.f.isf(FALSE_ALARM, 60, 15 * 60)


@pytest.mark.slow
def test_two_methods_agree_where_there_is_no_reference():
    model = jaxmc.models.fitzhugh_nagumo()
    first, second = (
        jaxmc.solve(model, tol=1e-2, key=i, method=m) for i, m in enumerate(["auto", "coupled-mlmc"])
    )
    assert abs(first.value - second.value) <= stats.t.isf(FALSE_ALARM / 2, 15) * np.hypot(
        first.error, second.error
    )


def test_the_path_has_a_true_error_at_every_time():
    solution = jaxmc.solve(jaxmc.models.polynomial(), tol=2e-3, key=0)
    misses = np.abs(solution.path - references.polynomial(solution.times).mean)
    assert (misses <= stats.t.isf(FALSE_ALARM / 2 / len(misses), 15) * solution.path_error).all()
    assert solution.path_error.max() < 0.02


def test_float64_follows_the_switch_and_goes_past_float32():
    with jax.enable_x64(True):
        solution = jaxmc.solve(jaxmc.models.linear(sigma=0.0, std=0.0), lambda x: x, tol=1e-10, key=0)
    assert solution.value.dtype == np.float64
    assert_true(solution, np.exp(-0.5))
