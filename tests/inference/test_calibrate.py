"""Whole fits. Most use `linear`, and so share one compiled program."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import jaxmc
from experiments import references
from jaxmc import ConvergenceWarning, ModelError, SolveError

pytestmark = pytest.mark.filterwarnings("error::jaxmc.ConvergenceWarning")

TRUTH = {"a": -1.0, "b": 0.5, "sigma": 0.5}
START = jaxmc.models.linear(a=-2.0, b=0.25, sigma=1.0)
# The numerical errors come from at least 16 replicates.
STANDARD_ERRORS = stats.t.isf(1e-3 / 2, 15)


def fitted(times, data, model=START, **options):
    return jaxmc.calibrate(model, None, times, data, **{"fit": list(TRUTH), "key": 0} | options)


def assert_recovers(fit, truth, within=np.inf):
    assert fit.converged
    for name, value in truth.items():
        assert abs(fit.params[name] - value) <= min(STANDARD_ERRORS * fit.errors[name], within * abs(value))


def moments(times, a, b, sigma):
    mean, decay = np.exp((a + b) * times), np.exp(2 * a * times)
    return np.stack([mean, mean**2 + 0.25 * decay + sigma**2 * (decay - 1) / (2 * a)], 1)


@pytest.fixture(scope="module")
def fit(exact):
    return fitted(*exact)


def test_recovers_three_parameters_from_exact_moments(fit, exact):
    assert_recovers(fit, TRUTH, within=0.02)
    assert fit.values == fit.params
    assert abs(fit.losses[-1]) < 1e-4 * fit.losses[0]
    chex.assert_trees_all_close(fit.path[np.searchsorted(fit.times, exact[0])], exact[1], rtol=0.005)


def test_recovers_the_oscillators_from_a_fourier_solution():
    times = np.linspace(0.29, 2.9, 10)
    model, data = jaxmc.models.oscillators(coupling=0.8, noise=0.2), references.oscillators(times)[:, 0]
    fit = fitted(times, data, model, fit=["coupling", "noise"])
    assert_recovers(fit, {"coupling": 0.4, "noise": 0.4}, within=0.02)
    assert fit.params["spread"] == 0.2


def test_the_order_of_the_rows_and_rows_that_do_not_count_change_nothing(fit, exact):
    times, data = np.append(exact[0], 9.0), np.vstack([exact[1], [np.nan, np.nan]])
    assert fitted(times[::-1], data[::-1]).params == fit.params


@pytest.mark.parametrize("given", ["errors", "weights"])
def test_noisy_data_with_gaps_give_the_exact_least_squares_fit(exact, given):
    times, errors = exact[0], np.linspace(0.002, 0.006, 20).reshape(10, 2)
    data = exact[1] + errors * np.random.default_rng(0).standard_normal(errors.shape)
    data[2, 0] = data[7, 1] = np.nan
    best = optimize.least_squares(
        lambda p: ((moments(times, *p) - data) / errors)[~np.isnan(data)], list(TRUTH.values())
    )
    fit = fitted(times, data, **{given: errors if given == "errors" else 7 / errors**2})
    covariance = np.linalg.inv(best.jac.T @ best.jac)
    for name, value, variance in zip(TRUTH, best.x, np.diag(covariance), strict=True):
        assert abs(fit.params[name] - value) <= STANDARD_ERRORS * fit.numerical_errors[name]
        if given == "errors":
            assert fit.errors[name] == pytest.approx(np.sqrt(variance), rel=0.1)


def test_takes_an_optax_optimiser(exact):
    assert_recovers(fitted(*exact, optimizer=optax.adam(0.01), tol=0.02), TRUTH)


def test_an_optimiser_that_does_not_move_is_reported(exact):
    with pytest.warns(ConvergenceWarning, match="stopped short of a minimum"):
        assert not fitted(*exact, jaxmc.models.linear(b=0.25), fit="b", optimizer=optax.sgd(0.0)).converged


def test_a_bound_holds(exact):
    model = jaxmc.models.linear(sigma=1.0)
    fit = fitted(*exact, model, fit="sigma", bounds={"sigma": (0.6, None)})
    assert fit.converged
    assert 0.6 <= fit.params["sigma"] <= 0.6 * 1.005
    assert "A bound holds sigma" in repr(fit)


def test_parameters_that_only_act_together_get_a_warning(exact):
    with pytest.warns(ConvergenceWarning, match="cannot identify a, b: a change in a, b can be made up for"):
        fit = fitted(exact[0], exact[1] * [1, np.nan], fit=["a", "b"])
    assert not fit.converged
    assert fit.errors == {"a": np.inf, "b": np.inf}
    assert fit.params["a"] + fit.params["b"] == pytest.approx(-0.5, rel=0.005)


def test_a_model_that_misses_the_data_gets_a_warning(exact):
    with pytest.warns(ConvergenceWarning, match="misses the data"):
        fit = fitted(*exact, fit="a", errors=0.01)
    assert not fit.converged
    assert b"chi-squared" in repr(fit).encode("cp1251")


def test_swapped_columns_without_errors_are_not_converged_but_noise_as_large_is(exact):
    times, data = exact
    with pytest.warns(ConvergenceWarning, match="misses the data .* order of the columns"):
        assert not fitted(times, data[:, ::-1], jaxmc.models.linear(), fit="sigma").converged
    noisy = data + 0.06 * np.random.default_rng(0).standard_normal(data.shape)
    assert_recovers(fitted(times, noisy, jaxmc.models.linear(), fit="sigma"), {"sigma": 0.5})


@pytest.mark.slow
def test_fits_more_times_than_a_run_records():
    times = np.linspace(0, 2, 5000)
    fit = fitted(times, moments(times, **TRUTH), jaxmc.models.linear(b=0.25), fit="b", tol=0.02)
    assert_recovers(fit, {"b": 0.5}, within=0.02)


def test_returns_when_the_time_runs_out(exact):
    with pytest.warns(ConvergenceWarning, match="time ran out"):
        assert not fitted(*exact, max_seconds=1e-3).converged


def test_shows_progress_on_stderr(exact, capsys):
    fitted(*exact, tol=0.1, progress=True)
    shown = capsys.readouterr()
    assert "calibrate" in shown.err
    assert not shown.out


def test_plots_each_column_and_the_loss(fit):
    assert [axes.get_title() for axes in fit.plot(["m", "s"]).axes] == ["m", "s", "loss"]
    with pytest.raises(ModelError, match="one name for each"):
        fit.plot(["m"])


THRESHOLD = jaxmc.Model(
    drift=lambda t, x, m, p: jnp.sqrt(p["square"]),
    diffusion=lambda t, x, m, p: 1.0,
    initial=0.0,
    horizon=1.0,
    params={"square": 2.0, "unused": 1.0},
    observable=lambda x: x > 1,
)
TIMES = np.array([0.5, 1.0, 2.0])
TAIL = special.ndtr((TIMES - 1) / np.sqrt(TIMES))


def test_an_indicator_does_not_stall_on_its_zero_gradient():
    fit = fitted(TIMES, TAIL, THRESHOLD, fit="square")
    assert_recovers(fit, {"square": 1.0}, within=0.02)
    assert "finite differences" in fit.notes[0]


def test_a_parameter_without_effect_gets_a_warning_and_spoils_no_other():
    with pytest.warns(ConvergenceWarning, match="do not depend on unused"):
        fit = fitted(TIMES, TAIL, THRESHOLD, fit=["square", "unused"], tol=0.02)
    assert fit.errors["unused"] == np.inf
    assert abs(fit.params["square"] - 1) <= STANDARD_ERRORS * fit.errors["square"] < 0.1


def test_a_start_outside_the_domain_is_an_error():
    model = THRESHOLD.replace(params={"square": -1.0, "unused": 1.0})
    with pytest.raises(SolveError, match="With square = -1, the model is not finite"):
        fitted(TIMES, TAIL, model, fit="square")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fit": "sigam"}, "sigma"),
        ({"fit": []}, "fit must list"),
        ({"bounds": {"sigma": (2, None)}}, "outside its bounds"),
        ({"bounds": {"sigma": (2, 0)}}, "low must be below high"),
        ({"bounds": {"sigma": 0}}, r"must be \(low, high\)"),
        ({"fit": "a", "bounds": {"sigma": (0, None)}}, "fitted parameter in bounds"),
        ({"times": [1.0]}, r"must have shape \(1, 2\)"),
        ({"times": -np.ones(10)}, "at least 0"),
        ({"times": np.full(10, np.inf)}, "For a stationary value"),
        ({"data": np.ones((10, 2), complex)}, "real numbers"),
        ({"data": np.full((10, 2), np.nan)}, "nothing to fit"),
        ({"data": np.full((10, 2), np.inf)}, "must be finite"),
        ({"errors": 0.0}, "must be positive"),
        ({"errors": np.ones(3)}, "does not broadcast"),
        ({"errors": 1.0, "weights": 1.0}, "not both"),
        ({"weights": -1.0}, "not negative"),
        ({"optimizer": optax.adam}, "Call it"),
        ({"tol": 1e-9}, "tol is a share"),
        ({"max_seconds": 0}, "max_seconds"),
    ],
)
def test_refuses_a_wrong_argument(exact, change, message):
    with pytest.raises(ModelError, match=message):
        fitted(**{"times": exact[0], "data": exact[1]} | change)


def test_refuses_to_be_traced(exact):
    with pytest.raises(ModelError, match="cannot run under jit"):
        jax.jit(lambda data: fitted(exact[0], data))(exact[1])
