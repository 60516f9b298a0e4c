import copy
import math
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from matplotlib.figure import Figure
from scipy import special, stats

import jaxmc
from experiments import references
from jaxmc._io.display.figures import image_bytes
from jaxmc._problem.curve import Curve
from tests.saved import assert_opens_whole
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


@pytest.mark.parametrize("horizon", [8.0, math.inf])
def test_the_stationary_double_well(horizon):
    model = jaxmc.models.double_well(horizon=horizon).replace(initial=jaxmc.Normal(0.0, 1.0))
    law, x = jaxmc.solve_law(model, tol=5e-3, key=0), np.linspace(-2.5, 2.5, 101)
    assert_close(law, law.cdf(x), references.double_well_stationary_cdf(x))


def test_an_atom_is_exact_unless_it_moves_with_the_step():
    def point(a):
        model = jaxmc.models.linear(mean=[1.0, -0.7], a=a, b=0.0, sigma=0.0, std=0.0)
        return jaxmc.solve_law(model, component=1, tol=1e-2, key=0)

    assert (law := point(0.0)).converged
    assert law.cdf([-0.700001, -0.7]).tolist() == [0, 1]
    assert law.density(-0.7) == 0
    with pytest.warns(jaxmc.ConvergenceWarning, match="atom that moves"):
        law = point(-1.0)
    assert not law.converged
    assert law.cdf(-0.7 / np.e + np.array([-0.001, 0.001])).tolist() == [0, 1]


def test_an_atom_that_moves_among_a_density_is_in_the_error():
    """Shot noise. Until its first jump, a particle follows exp(-t)."""
    jumps = jaxmc.Jumps(lambda t, x, m, p: 1.0, lambda key, t, x, m, p: jax.random.exponential(key))
    model = jaxmc.Model(drift=lambda t, x, m, p: -x, jumps=jumps, initial=1.0, horizon=1.0)
    with pytest.warns(jaxmc.ConvergenceWarning, match="atom that moves"):
        law = jaxmc.solve_law(model, tol=0.01, key=0)
    assert law.error > np.exp(-1) - 4 * law.tol
    assert "atoms" in str(law)


def test_a_finite_state_law_keeps_its_states():
    model = jaxmc.models.epidemic(infection=2.0, recovery=0.0, infected=0.2, horizon=1.0)
    law, spared = jaxmc.solve_law(model, tol=5e-3, key=0), special.expit(-2 - special.logit(0.2))
    assert_close(law, law.cdf([-1e-9, 0, 0.999, 1]), np.array([0, spared, spared, 1]))
    assert set(law.sample(1000, key=0)) == {0, 1}
    assert not law.density(np.linspace(-1, 2, 31)).any()


SHAPES = {
    "uniform": ndtr,
    "two peaks": lambda z: z + 3 * jnp.tanh(2 * z),
    "Cauchy": lambda z: jnp.tan(np.pi * (ndtr(jnp.clip(z, -4.5, 4.5)) - 0.5)),
    "lognormal": jnp.exp,
    "square": jnp.square,
    "whole": jnp.floor,
    "undefined": jnp.log,
}


def shaped(name, key=0):
    """The law of a function of a standard normal X. All of them share one program."""
    model = jaxmc.Model(
        drift=lambda t, x, m, p: -x,
        diffusion=2**0.5,
        initial=jaxmc.Normal(0, 1),
        horizon=0.5,
        params=float(list(SHAPES).index(name)),
    )

    def observable(t, x, m, p):
        return jnp.stack([shape(x) for shape in SHAPES.values()])[p.astype(int)]

    return jaxmc.solve_law(model, observable, tol=2e-3, key=key)


@pytest.mark.parametrize(
    ("name", "peaks"), [("uniform", 1), ("two peaks", 2), ("Cauchy", 1), ("lognormal", 1)]
)
def test_a_density_is_near_the_truth_and_has_no_false_peak(name, peaks):
    law, z = shaped(name), np.linspace(-3, 3, 1201)
    x = np.asarray(SHAPES[name](z), float)
    assert_close(law, law.cdf(x), stats.norm.cdf(z))
    misses = np.abs(law.density((x[1:] + x[:-1]) / 2) * np.diff(x) - np.diff(stats.norm.cdf(z)))
    assert misses.sum() < np.sqrt(law.tol)
    heights = law.density(np.concatenate([[-np.inf], np.asarray(SHAPES[name](2 * z), float), [np.inf]]))
    changes = np.diff(heights)
    assert (np.diff(np.sign(changes[np.abs(changes) > 1e-12])) < 0).sum() == peaks


def test_nothing_lies_outside_the_support():
    law, x = shaped("square"), np.geomspace(1e-6, 12, 101)
    assert_close(law, law.cdf(x), stats.chi2(1).cdf(x))
    assert not law.density(-x).any()
    assert law.quantile(0) >= 0
    assert not shaped("uniform").density([-1e-9, 1 + 1e-9]).any()


def test_a_law_on_whole_numbers_is_all_atoms():
    law, x = shaped("whole"), np.arange(-4, 4)
    assert_close(law, law.cdf(x), stats.norm.cdf(x + 1))
    assert (law.sample(1000, key=0) % 1 == 0).mean() > 1 - 5 * law.tol
    assert "atoms" in str(law)


def test_an_observable_that_is_not_a_number_is_an_error():
    with pytest.raises(jaxmc.SolveError, match="observable"):
        shaped("undefined")


ABSORBED = jaxmc.Model(
    drift=lambda t, x, m, p: 0.0, diffusion=1.0, initial=1.1, horizon=1.0, boundary=jaxmc.Absorb(low=0.1)
)


def test_an_atom_survives_an_observable_that_rounds():
    law, x = jaxmc.solve_law(ABSORBED, lambda x: jnp.exp(1.3 * x) + x, tol=3e-3, key=0), np.linspace(1e-5, 4)
    assert_close(
        law, law.cdf(np.exp(1.3 * (x + 0.1)) + x + 0.1), stats.norm.cdf(x - 1) + stats.norm.sf(x + 1)
    )


def test_absorbed_mass_is_an_atom_on_the_wall():
    law, x = jaxmc.solve_law(ABSORBED, tol=3e-3, key=0), np.linspace(0, 4, 41)
    assert_close(law, law.cdf(x + 0.1), stats.norm.cdf(x - 1) + stats.norm.sf(x + 1))
    assert law.cdf(0.0999999) == 0
    assert law.quantile(0.3) == np.float32(0.1)
    assert law.cdf([1.099999, 1.1], t=0).tolist() == [0, 1]
    law.plot(ax=(figure := Figure()).subplots())
    assert [axes.get_ylabel() for axes in figure.axes] == ["density", "mass of an atom"]


def test_a_budget_is_named_as_it_was_given():
    with pytest.warns(jaxmc.ConvergenceWarning, match="max_cost=100000 (ran out|leaves)"):
        assert not jaxmc.solve_law(ABSORBED, tol=1e-4, key=0, max_cost=1e5).converged


def test_draws_have_the_law(gaussian):
    assert stats.kstest(gaussian.sample(4000, key=1), exact(1.0).cdf).pvalue > FALSE_ALARM


def test_a_law_is_saved_pickled_and_copied(gaussian, tmp_path):
    x, early = np.linspace(-4, 1, 51), gaussian.cdf(-2, t=0.37)
    gaussian.save(tmp_path / "law.json")
    for other in (jaxmc.load(tmp_path / "law.json"), pickle.loads(pickle.dumps(gaussian))):
        assert (str(other), other.plan, other.cdf(-2, t=0.37)) == (str(gaussian), gaussian.plan, early)
        assert (other.density(x) == gaussian.density(x)).all()
        assert len(other.plot().axes) == 2
        with pytest.raises(jaxmc.ModelError, match="holds no model"):
            other.cdf(0.0, t=0.2)
    assert copy.copy(gaussian).cdf(5.0, t=0.2) == 1


def test_the_sample_of_format_1_opens_whole(tmp_path):
    law = assert_opens_whole(Path(__file__).with_name("law-format-1.json"), tmp_path)
    assert_close(law, law.cdf([0.0]), np.array([2 * stats.norm.cdf(-1)]))


@pytest.mark.parametrize("seed", range(5))
def test_noisy_signed_values_give_a_distribution(seed):
    nodes = np.sinh(np.linspace(-2, 2, 60))
    values = stats.norm.cdf(nodes) + np.random.default_rng(seed).normal(0, 0.03, 60)
    curve, x = Curve(nodes, values, 0.03), np.linspace(-5, 5, 20001)
    assert np.diff(curve.cdf(x)).min() >= -1e-15
    assert curve.cdf(np.array([-np.inf, np.inf])).tolist() == [0, 1]
    assert curve.density(x).min() >= 0
    assert np.trapezoid(curve.density(x), x) == pytest.approx(1, abs=1e-4)
    q = np.linspace(0, 1, 11)
    assert curve.cdf(curve.quantile(q)) == pytest.approx(q, abs=1e-9)


def test_text_and_figure(gaussian):
    assert "component 1" in repr(gaussian)
    assert "<table>" in gaussian._repr_html_()
    figure, own = gaussian.plot(), Figure()
    assert len(figure.axes) == 4
    assert image_bytes(figure, "png").startswith(b"\x89PNG")
    assert gaussian.plot(ax=own.subplots()) is own


def test_wrong_arguments(gaussian):
    for call, message in [
        (lambda: gaussian.cdf(0.0, t=2), "from 0 to the horizon"),
        (lambda: gaussian.cdf(np.nan), "real number"),
        (lambda: jaxmc.solve_law(jaxmc.models.linear(), lambda x: [x, x], tol=0.1, key=0), "one real number"),
        (lambda: gaussian.quantile(95), "probability"),
        (lambda: jaxmc.solve_law(jaxmc.models.linear(), component=3, tol=0.1, key=0), "from 0 to 0"),
    ]:
        with pytest.raises(jaxmc.ModelError, match=message):
            call()
