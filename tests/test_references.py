"""The reference solvers against values that were computed separately, and against one another."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

from experiments import references


def test_kuramoto():
    assert_allclose(references.kuramoto(), [1.5168475195, 0.4314512368, 1.5760859016], rtol=0, atol=1e-9)


def test_polynomial():
    assert_allclose(references.polynomial(), [1.3849769356, 3.1306701863], rtol=0, atol=1e-9)


def test_burgers():
    assert_allclose(
        references.burgers_tail([0.4, 0.5, 0.7]), [0.8386377029, 0.5, 0.0349019177], rtol=0, atol=1e-9
    )


def test_burgers_tail_solves_its_equation_at_other_times_and_noises():
    # u = P(X ≥ x) obeys ∂u/∂t + u ∂u/∂x = σ²/2 ∂²u/∂x².
    x, t, noise, h = np.linspace(-0.5, 1, 7), 0.6, 0.4, 1e-4
    left, here, right = (references.burgers_tail(x + shift, t, noise) for shift in (-h, 0, h))
    rate = (references.burgers_tail(x, t + h, noise) - references.burgers_tail(x, t - h, noise)) / (2 * h)
    expected = noise**2 / 2 * (left - 2 * here + right) / h**2 - here * (right - left) / (2 * h)
    assert_allclose(rate, expected, atol=1e-6)


def test_oscillators():
    assert references.oscillators()[0] == pytest.approx(0.9309654, abs=1e-7)


def test_uncoupled_oscillators_have_a_closed_form():
    t, waves = 1.5, np.array([1, 2])
    expected = np.exp(-(waves**2) * (0.2**2 + 0.3**2 * t) / 2) * np.sinc(waves * 0.2 * t / np.pi)
    assert_allclose(references.oscillators(t, coupling=0.0, noise=0.3), expected, atol=1e-10)


def test_aggregation():
    assert_allclose(references.aggregation(), [0, 0.537696], atol=1e-6)


def test_double_well():
    assert references.double_well().mean == pytest.approx(0.142524, abs=2e-6)


def test_double_well_stationary_law():
    square, _ = integrate.quad(lambda x: 4 * x * references.double_well_stationary_cdf(-x), 0, 4)
    assert square == pytest.approx(0.893465, abs=1e-6)


def test_linear_against_matrix_exponentials():
    A, B = np.array([[-1, 2], [0, -0.5]]), np.array([[0.3, 0], [0.1, 0.2]])
    sigma, mean, cov = np.array([[1, 0, 0.5], [0.2, 0.3, 0]]), np.array([1, -2]), np.diag([0.5, 0.1])
    stationary, flow = linalg.solve_continuous_lyapunov(A, -sigma @ sigma.T), linalg.expm(0.7 * A)
    law = references.linear(A, B, sigma, mean, cov, 0.7)
    assert_allclose(law.mean, linalg.expm(0.7 * (A + B)) @ mean, atol=1e-10)
    assert_allclose(law.covariance, stationary + flow @ (cov - stationary) @ flow.T, atol=1e-10)


def test_geometric_against_itos_formula():
    def rate(_, moments):
        mean, square = moments
        return [-0.1 * mean, -0.1 * (square + mean**2) + 0.01 * (square + 3 * mean**2)]

    expected = integrate.solve_ivp(rate, (0, 1), [30, 900], rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose(references.geometric(), expected, rtol=1e-9)


def test_cucker_smale_without_decay_is_linear():
    expected = references.linear(-1, 1, 0.05, 0, 1.5**2, [0.5, 10]).covariance.ravel()
    assert_allclose(references.cucker_smale_velocity_variance([0.5, 10]), expected, rtol=1e-8)


def test_times_may_repeat_and_come_in_any_order():
    expected = [references.polynomial(t).mean for t in (1, 0, 0.3, 1)]
    assert_allclose(references.polynomial([1, 0, 0.3, 1]).mean, expected, rtol=1e-10)
