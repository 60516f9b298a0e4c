import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.particles import hard_models
from tests.truth import assert_true

pytestmark = pytest.mark.as_users


def solve(case, key=0):
    return jaxmc.solve(case.model, tol=case.tol, key=key, **case.options)


@pytest.mark.parametrize("name", hard_models.CASES)
def test_a_model_and_a_tolerance_are_enough(name):
    case = hard_models.CASES[name]()
    assert_true(solve(case), case.truth)


def test_plain_steps_that_blow_up_are_tamed_unless_that_is_forbidden():
    case = hard_models.superlinear()
    assert solve(case).plan.tamed
    plain = solve(case._replace(options={"tamed": False}, tol=0.01))
    assert not plain.plan.tamed
    assert_true(plain, case.truth)


@pytest.mark.slow
def test_a_singular_start_gets_graded_steps():
    """Even steps would have order ½."""
    solution = solve(case := hard_models.half_order())
    assert_true(solution, case.truth)
    lengths = np.diff(solution.plan.knots)
    assert lengths[0] < lengths.mean() / 100


def test_an_event_that_no_particle_saw_has_an_error():
    case = hard_models.rare_event(1e-3)
    solutions = [solve(case, key) for key in range(30)]
    blind = [one for one in solutions if one.value == 0]
    assert blind
    assert all(one.interval(0.95)[1] > case.truth for one in blind)


def test_an_iteration_that_leaves_the_domain_falls_back_to_particles():
    """dX = -X / (2 EX²) dt + 2 dW has EX² = 3t. The first guess holds the start still, so EX² = 0 in it."""
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y**2),
        drift=lambda t, x, m, p: -0.5 * x / jnp.where(x == 0, m + 1, m),
        diffusion=lambda t, x, m, p: 2.0,
        initial=0.0,
        horizon=1.0,
        observable=lambda x: x**2,
    )
    with pytest.warns(jaxmc.ConvergenceWarning, match="particle system ran in its place"):
        solution = jaxmc.solve(model, tol=0.05, key=0, method="picard")
    assert solution.method == "particles"
    assert_true(solution, 3.0)


def test_an_observable_that_is_infinite_at_the_start_spoils_only_the_start():
    model = hard_models.relaxing(start=0.0).model.replace(observable=lambda x: jnp.log(jnp.abs(x)))
    with pytest.warns(RuntimeWarning, match="not finite at t = 0"):
        solution = jaxmc.solve(model, tol=1e-2, key=0)
    assert_true(solution, (np.log(-np.expm1(-2) / 4) - np.euler_gamma) / 2)


def test_a_thousand_components():
    solution = jaxmc.solve(jaxmc.models.geometric(dimension=1000), tol=5e-3, key=0)
    assert_true(solution, 30 * np.exp(-0.1))


def test_a_payoff_that_the_first_common_paths_all_miss_is_not_called_zero():
    """The conditional mean is W⁰, so the option pays on one common path in 44."""
    model = jaxmc.Model(
        drift=lambda t, x, m, p: 0.0, diffusion=0.5, common_diffusion=1.0, initial=0.0, horizon=1.0
    )
    truth = stats.norm.pdf(2) - 2 * stats.norm.sf(2)
    for key in range(6):
        solution = jaxmc.solve(model, statistic=lambda mean: jnp.maximum(mean - 2, 0), tol=5e-3, key=key)
        assert solution.value > 0
        assert_true(solution, truth)
