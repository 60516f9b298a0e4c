"""Stationary states that a short run seems to have reached. Most models share one compiled program."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from experiments.cases import HIDDEN
from tests.truth import assert_true

MEAN = jaxmc.Moments(lambda y, p: y)


def cubic(initial=0.0, **params):
    """dX = (a + b X + c X³ + k EX) dt + noise dW, observed as linear X + quadratic (X - centred EX)²."""
    defaults = {"a": 0, "b": 0, "c": 0, "k": 0, "noise": 1, "linear": 1, "quadratic": 0, "centred": 0}
    return jaxmc.Model(
        interaction=MEAN,
        drift=lambda t, x, m, p: p["a"] + p["b"] * x + p["c"] * x**3 + p["k"] * m,
        diffusion=lambda t, x, m, p: p["noise"],
        observable=lambda t, x, m, p: p["linear"] * x + p["quadratic"] * (x - p["centred"] * m) ** 2,
        initial=initial,
        horizon=math.inf,
        params={name: float(value) for name, value in (defaults | params).items()},
    )


def solved(model, truth, tol, **options):
    solution = jaxmc.solve(model, tol=tol, key=0, **options)
    assert solution.converged
    assert_true(solution, truth)
    return solution


def doubted(model, message, **options):
    with pytest.warns(jaxmc.ConvergenceWarning, match=message):
        solution = jaxmc.solve(model, tol=2e-2, key=0, max_cost=1e7, **options)
    assert not solution.converged
    assert solution.error == math.inf


def test_the_unit_of_time_changes_neither_the_answer_nor_the_cost():
    rates = (1e-6, 1.0, 1e5)
    found = [solved(cubic(3.0, a=2 * r, b=-r, noise=math.sqrt(r)), 2.0, 2e-2) for r in rates]
    assert len({one.cost for one in found}) == 1
    lengths = [one.times[-2] * r for one, r in zip(found, rates, strict=True)]
    assert lengths == pytest.approx([lengths[1]] * 3, rel=0.03)


def test_a_slow_mean_is_waited_for_although_the_observable_hardly_feels_it_at_first():
    solved(cubic(a=0.05, b=-1.05, k=1, linear=0, quadratic=1), 1 + 0.5 / 1.05, 3e-2)


def test_a_mode_too_slow_for_the_budget_is_named_with_its_rate():
    doubted(cubic(a=3e-4, b=-1.0003, k=1, linear=0, quadratic=1), "dies out only at the rate 0.0003")


def test_an_unstable_state_is_not_taken_for_the_answer():
    doubted(cubic(1e-3, b=-1, k=1.002), "grows at the rate 0.002")


def test_a_well_that_no_particle_leaves_in_time_is_not_taken_for_the_answer():
    doubted(cubic(1.0, b=1, c=-1, noise=0.18), "stronger noise")


def test_a_conserved_mean_is_no_fault():
    solved(cubic(1.0, b=-1, k=1, linear=0, quadratic=1), 1.5, 2e-2)


def test_a_drift_that_the_observable_does_not_feel_is_no_fault():
    solved(cubic(a=1, b=-1, k=1, linear=0, quadratic=1, centred=1), 0.5, 2e-2)


@pytest.mark.parametrize("start", [30.0, 1.0])
def test_a_gambler_is_followed_until_the_game_ends(start):
    case = HIDDEN["ruin"]
    solved(case.model().replace(initial=start), start / 100, 1e-2, **case.question)


@pytest.mark.slow
def test_a_late_change_of_a_coefficient_is_waited_for_or_dated():
    model = cubic().replace(drift=lambda t, x, m, p: jnp.where(t > p["a"], 1.0, 0.0) - x)
    solved(model.replace(params=model.params | {"a": 40.0}), 1.0, 2e-2)
    doubted(model.replace(params=model.params | {"a": 1e7}), r"changes at t = 1e\+07")


@pytest.mark.slow
def test_a_jump_too_rare_to_happen_in_the_run_is_not_taken_for_impossible():
    jumps = jaxmc.Jumps(lambda t, x, m, p: jnp.select([x == 0, x == 1], [1.0, 1e-9], 0.0), 1.0)
    model = jaxmc.Model(drift=lambda t, x, m, p: 0.0, jumps=jumps, initial=0.0, horizon=math.inf)
    doubted(model, "more jumps")


@pytest.mark.slow
def test_a_mean_that_common_noise_carries_off_has_no_stationary_state():
    model = cubic(b=-1, k=1).replace(common_diffusion=0.05)
    doubted(model, "the mean of x wanders", observable=lambda x: x > 5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regular_neuron", "wandering_mean"])
def test_slow_mixing_is_waited_for(name):
    case = HIDDEN[name]
    solved(case.model(), case.answer, 2e-3, **case.question)


@pytest.mark.slow
def test_the_stationary_law_waits_for_a_slow_mean():
    model = cubic(a=0.05, b=-1.05, k=1)
    law, places = jaxmc.solve_law(model, tol=2e-2, key=0), np.linspace(0, 2, 5)
    assert law.converged
    assert law.cdf(places) == pytest.approx(
        stats.norm(1, math.sqrt(0.5 / 1.05)).cdf(places), abs=4 * law.error
    )
