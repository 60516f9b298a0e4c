import numpy as np
import pytest
from scipy import stats

import jaxmc
from experiments import references
from jaxmc._display.figures import image_bytes
from jaxmc._solver.law.curve import Curve
from tests.truth import FALSE_ALARM


def assert_close(law, found, truth):
    assert law.converged
    assert law.error <= law.tol
    assert np.abs(found - truth).max() <= stats.t.isf(FALSE_ALARM / 2 / len(truth), 15) * law.error
    assert np.mean((found - truth) ** 2) <= law.tol**2


@pytest.fixture(scope="module")
def gaussian():
    return jaxmc.solve_law(jaxmc.models.linear(mean=[1.0, -2.0]), component=1, tol=2e-3, key=0)


def exact(t):
    return stats.norm(-2 * np.exp(-t / 2), np.sqrt(0.125 + 0.125 * np.exp(-2 * t)))


@pytest.mark.parametrize("t", [0.0, 0.37, 1.0])
def test_a_gaussian_law_at_any_time(gaussian, t):
    x, q = np.linspace(-4, 1, 101), np.array([0.01, 0.3, 0.5, 0.99])
    assert_close(gaussian, gaussian.cdf(x, t=t), exact(t).cdf(x))
    assert_close(gaussian, exact(t).cdf(gaussian.quantile(q, t=t)), q)


def test_the_density_is_near_the_truth(gaussian):
    x = np.linspace(-4, 1, 2001)
    # A slope is known to about the square root of the error of its curve.
    assert np.trapezoid(np.abs(gaussian.density(x) - exact(1.0).pdf(x)), x) < np.sqrt(gaussian.tol)


def test_the_whole_burgers_front():
    law, x = jaxmc.solve_law(jaxmc.models.burgers(), tol=3e-3, key=0), np.linspace(-0.2, 1.2, 141)
    assert_close(law, law.cdf(x), 1 - references.burgers_tail(x))


def test_the_stationary_double_well():
    model = jaxmc.models.double_well(horizon=8.0).replace(initial=jaxmc.Normal(0.0, 1.0))
    law, x = jaxmc.solve_law(model, tol=5e-3, key=0), np.linspace(-2.5, 2.5, 101)
    assert_close(law, law.cdf(x), references.double_well_stationary_cdf(x))


def test_an_atom_is_reported():
    model = jaxmc.models.linear(mean=[1.0, -2.0], a=0.0, b=0.0, sigma=0.0, std=0.0)
    with pytest.warns(jaxmc.ConvergenceWarning, match="atom or a spike near -2"):
        law = jaxmc.solve_law(model, component=1, tol=1e-2, key=0)
    assert not law.converged
    assert law.cdf([-2.001, -1.999]).tolist() == [0, 1]


@pytest.mark.parametrize("seed", range(5))
def test_noisy_signed_values_give_a_distribution(seed):
    nodes = np.sinh(np.linspace(-2, 2, 60))
    values = stats.norm.cdf(nodes) + np.random.default_rng(seed).normal(0, 0.03, 60)
    curve, x = Curve(nodes, values, np.full(60, 0.03)), np.linspace(-5, 5, 20001)
    assert np.diff(curve.cdf(x)).min() >= -1e-15
    assert curve.cdf(np.array([-np.inf, np.inf])).tolist() == [0, 1]
    assert curve.density(x).min() >= 0
    assert np.trapezoid(curve.density(x), x) == pytest.approx(1, abs=1e-4)
    q = np.linspace(0, 1, 11)
    assert curve.cdf(curve.quantile(q)) == pytest.approx(q, abs=1e-9)


def test_text_and_figure(gaussian):
    assert "component 1" in repr(gaussian)
    assert "<table>" in gaussian._repr_html_()
    assert image_bytes(gaussian.plot(), "png").startswith(b"\x89PNG")


def test_wrong_arguments(gaussian):
    for call, message in [
        (lambda: gaussian.cdf(0.0, t=2), "from 0 to the horizon"),
        (lambda: gaussian.cdf(np.nan), "real number"),
        (lambda: gaussian.quantile(95), "probability"),
        (lambda: jaxmc.solve_law(jaxmc.models.linear(), component=3, tol=0.1, key=0), "from 0 to 0"),
    ]:
        with pytest.raises(jaxmc.ModelError, match=message):
            call()
