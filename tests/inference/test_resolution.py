"""A fit resolves every observed time, and every parameter wherever its origin lies."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmc
from jaxmc._inference import predictor

pytestmark = pytest.mark.filterwarnings("error::jaxmc.ConvergenceWarning")

STANDARD_ERRORS = stats.t.isf(1e-3 / 2, 15)


def assert_is_least_squares(model, times, curve, truth, noise):
    """The fit to noisy values of `curve(**truth)` is SciPy's, with the same standard errors."""
    data = curve(**truth) + noise * np.random.default_rng(0).standard_normal(len(times))
    fit = jaxmc.calibrate(model, None, times, data, fit=list(truth), errors=noise, key=0)
    best = optimize.least_squares(
        lambda p: (curve(**dict(zip(truth, p, strict=True))) - data) / noise, list(truth.values())
    )
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert fit.converged
    for name, value, error in zip(truth, best.x, errors, strict=True):
        assert abs(fit.values[name] - value) <= STANDARD_ERRORS * fit.numerical_errors[name]
        assert (fit.errors[name] ** 2 - fit.numerical_errors[name] ** 2) ** 0.5 == pytest.approx(
            error, rel=0.1
        )
    return fit


def relaxing(drift, **params):
    return jaxmc.Model(drift=drift, diffusion=0.1, initial=1.0, horizon=1.0, params=params)


def test_thousands_of_uneven_times_are_all_knots():
    times = np.random.default_rng(0).exponential(size=3000)
    assert np.isin(times, predictor._knots(times, predictor._MANY_TIMES)).all()


@pytest.mark.slow
def test_a_long_series_with_a_quick_start():
    times, model = (
        np.linspace(0.1, 100, 1000),
        relaxing(lambda t, x, m, p: p["k"] * (p["a"] - x), k=2.0, a=0.3),
    )
    assert_is_least_squares(
        model, times, lambda k, a: a + (1 - a) * np.exp(-k * times), {"k": 3, "a": 0.2}, 0.01
    )


@pytest.mark.slow
def test_thinned_times_come_back_until_an_oscillation_is_resolved(monkeypatch):
    monkeypatch.setattr(predictor, "_MANY_TIMES", 32)
    # Every eighth time has the same phase.
    times, model = np.arange(1, 257) / 8, relaxing(lambda t, x, m, p: p["a"] * jnp.cos(2 * jnp.pi * t), a=2.0)
    assert_is_least_squares(
        model, times, lambda a: 1 + a * np.sin(2 * np.pi * times) / (2 * np.pi), {"a": 3}, 0.01
    )


TIMES = np.linspace(0.25, 2, 8)


@pytest.mark.parametrize(("origin", "width"), [(0.0, 1.0), (273.15, 1.0), (273.15, 0.05), (-1e4, 10.0)])
def test_the_origin_of_a_parameter_does_not_matter(origin, width):
    def drift(t, x, m, p):
        return -jnp.exp((p["heat"] - p["origin"]) / p["width"]) * x

    def curve(heat):
        return np.exp(-np.exp((heat - origin) / width) * TIMES)

    model = relaxing(drift, heat=origin + width, origin=origin, width=width)
    fit = assert_is_least_squares(model, TIMES, curve, {"heat": origin + 0.3 * width}, 0.002)
    assert fit.numerical_errors["heat"] < 0.05 * width


@pytest.mark.slow
def test_nor_does_the_origin_of_the_data():
    def drift(t, x, m, p):
        return p["level"] - x

    model = relaxing(drift, level=274.0).replace(initial=275.0)
    fit = assert_is_least_squares(
        model, TIMES, lambda level: level + (275 - level) * np.exp(-TIMES), {"level": 273.15}, 0.002
    )
    assert fit.numerical_errors["level"] < 0.05
