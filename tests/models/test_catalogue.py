"""The parameters of the models with events and local interactions, each set so that the answer is known."""

import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from experiments.cases.events import firing_rate
from jaxmc import models
from tests.truth import assert_true


def test_banks_without_feedback_fail_by_the_reflection_principle():
    lost = stats.uniform(0.5, 1).expect(lambda x: 2 * special.ndtr(-x / (0.8 * 2**0.5)))
    assert_true(jaxmc.solve(models.contagion(feedback=0.0, noise=0.8, horizon=2.0), tol=5e-3, key=0), lost)


def test_inhibited_neurons_fire_at_siegerts_rate():
    assert_true(jaxmc.solve(models.integrate_and_fire(coupling=-2.0), tol=3e-3, key=0), firing_rate(-2.0))


def test_an_epidemic_without_recovery_is_logistic():
    model = models.epidemic(infection=2.0, recovery=0.0, infected=0.2, horizon=1.0)
    infected = special.expit(2 + special.logit(0.2))
    assert_true(jaxmc.solve(model, tol=5e-3, key=0), np.array([1 - infected, infected, 0]))


def test_a_banks_reserves_are_normal():
    model = models.systemic_risk(lending=2.0, noise=0.6, common_noise=0.3, default=-0.4)
    spread = np.sqrt(0.3**2 + 0.6**2 * -np.expm1(-4) / 4)
    assert_true(jaxmc.solve(model, tol=5e-3, key=0), special.ndtr(-0.4 / spread))


def test_a_call_has_black_and_scholess_price():
    model = models.local_stochastic_volatility(volatility=0.2, correlation=0.3, strike=1.1, horizon=0.5)
    spread = 0.2 * 0.5**0.5
    price = stats.lognorm(spread, scale=np.exp(-(spread**2) / 2)).expect(lambda s: s - 1.1, lb=1.1)
    assert_true(jaxmc.solve(model, tol=5e-4, key=0), price)


@pytest.mark.parametrize("viscosity", [0.1, 0.3])
def test_only_viscosity_spreads_a_vortex(viscosity):
    solution = jaxmc.solve(models.vortex(viscosity=viscosity), lambda x: x @ x, tol=1e-2, key=0)
    assert_true(solution, 1.25 + 4 * viscosity)
