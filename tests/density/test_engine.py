"""`method="fokker-planck"`, as users meet it. The quick tests share one compiled model."""

import json
import math
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats
from typer.testing import CliRunner

import jaxmc
from jaxmc import models
from jaxmc._cli.main import app
from jaxmc._density.engine import DensityEngine
from jaxmc._jax.devices.programs import precision
from jaxmc._problem.options import Options
from tests.saved import assert_opens_whole

ON_MESH = {"method": "fokker-planck", "key": 0}


def linear(horizon=1.0, start=1.0, **changes):
    """dX = (pull EX - rate X + a pulse) dt + noise dW, whose law is normal. It observes x and x > level."""
    return jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y),
        drift=lambda t, x, m, p: p["pull"] * m - p["rate"] * x + jnp.where(abs(t - 0.3) < 1e-9, p["dose"], 0),
        diffusion=lambda t, x, m, p: p["noise"],
        initial=start,
        horizon=horizon,
        observable=lambda x: {"mean": x, "tail": x > 1.0},
        params={"pull": 0.5, "rate": 1.0, "noise": 0.8, "dose": 0.0} | changes,
    )


def exact(model, t=None):
    p, t = model.params, model.horizon if t is None else t
    decay = p["rate"] - p["pull"]
    mean = model.initial * np.exp(-decay * t) + (p["dose"] and 2e-9 * p["dose"] * np.exp(-decay * (t - 0.3)))
    return stats.norm(mean, p["noise"] * np.sqrt(-np.expm1(-2 * p["rate"] * t) / (2 * p["rate"])))


def assert_right(solution, law):
    assert solution.converged
    rows = slice(-np.size(law.mean()), None)
    for name, truth in {"mean": law.mean(), "tail": law.sf(1.0)}.items():
        assert np.all(np.abs(solution.path[name][rows] - truth) <= 2 * solution.path_error[name][rows])


@pytest.fixture(scope="module")
def solution():
    return jaxmc.solve(linear(), tol=1e-5, **ON_MESH)


def test_the_answer_is_right_and_in_float64_whatever_the_setting(solution):
    assert_right(solution, exact(linear()))
    assert solution.value["mean"].dtype == np.float64 != jnp.zeros(()).dtype
    assert solution.method == "fokker-planck"
    assert solution.plan.method == "particles"
    sources = {name: part["tail"] for name, part in solution.error_sources.items()}
    assert sources["sampling"] == sources["particles"] == 0 < sources["grid"]
    assert sum(sources.values()) == pytest.approx(solution.error["tail"])


@pytest.mark.parametrize(
    "model",
    [
        linear(rate=1e6, pull=1e6 - 1, noise=800.0),
        linear(horizon=1e-6, noise=500.0),
        linear(horizon=math.inf),
        linear(horizon=math.inf, pull=0.9999),
        linear(dose=1e8),
    ],
    ids=["stiff", "other units", "stationary", "slow mean", "narrow pulse"],
)
def test_hard_parameters(model):
    assert_right(jaxmc.solve(model, tol=2e-3, **ON_MESH), exact(model))


def test_a_curve_holds_at_each_time():
    times = np.array([0.01, 0.4, 2.0])
    assert_right(jaxmc.solve(linear(), times=times, tol=2e-3, **ON_MESH), exact(linear(), times))


def test_a_law_that_never_settles_has_no_error_bar():
    with pytest.warns(jaxmc.ConvergenceWarning, match="settle"):
        found = jaxmc.solve(linear(math.inf, pull=0.0, rate=0.0), tol=1e-2, **ON_MESH)
    assert not found.converged
    assert found.error["mean"] == math.inf


def test_a_budget_stops_the_refinement_and_the_error_still_holds():
    with pytest.warns(jaxmc.ConvergenceWarning, match="max_cost"):
        found = jaxmc.solve(linear(), tol=1e-12, max_cost=6e4, **ON_MESH)
    assert found.cost <= 6e4
    assert abs(found.value["tail"] - exact(linear()).sf(1.0)) <= 2 * found.error["tail"] < 1e-2


def test_it_prints_saves_and_pickles(solution, tmp_path):
    assert "fokker-planck" in str(solution)
    assert "cells" in solution._repr_html_()
    solution.save(tmp_path / "solution.json")
    for again in (jaxmc.load(tmp_path / "solution.json"), pickle.loads(pickle.dumps(solution))):
        assert str(again) == str(solution)


@pytest.mark.parametrize("name", ["solution-format-3.json", "law-format-2.json"])
def test_stored_results_open_whole(name, tmp_path):
    assert assert_opens_whole(Path(__file__).with_name(name), tmp_path).method == "fokker-planck"


def test_the_mean_field_is_that_of_the_law(solution):
    times = np.array([0.0, 0.37, 1.0])
    np.testing.assert_allclose(solution.mean_field(times, 0.0), np.exp(-times / 2), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "named"),
    [
        (models.cucker_smale(), {}, "components"),
        (models.systemic_risk(), {}, "common noise"),
        (linear(start=lambda key, p: jax.random.normal(key)), {}, "function of a key"),
        (linear(), {"sampler": "sobol"}, "sampler='sobol'"),
        (linear().replace(boundary=jaxmc.Absorb(low=2.0)), {}, "beyond the wall of Absorb"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(model, options, named):
    with pytest.raises(jaxmc.ModelError, match=named):
        jaxmc.solve(model, tol=1e-2, **options, **ON_MESH)


@pytest.mark.slow
def test_a_probability_of_1e_9_comes_to_one_per_cent():
    model = linear(start=0.0, noise=1 / (-special.ndtri(1e-9) * math.sqrt(-math.expm1(-2) / 2)))
    found = jaxmc.solve(model, tol={"mean": 1e-3, "tail": 1e-12}, rtol=0.01, **ON_MESH)
    assert found.converged
    assert abs(found.value["tail"] - 1e-9) <= 2 * found.error["tail"] <= 2.1e-11


@pytest.mark.slow
def test_sample_paths_and_the_plan_have_the_law(solution):
    law, count = exact(linear()), 2000
    times, paths = solution.sample_paths(count, key=1)
    assert paths.shape == (count, len(times))
    assert times[-1] == 1
    assert stats.kstest(paths[:, -1], law.cdf).pvalue > 1e-3
    plan = solution.plan.replace(particles=4096)
    run = jaxmc.simulate(linear(), lambda x: x, plan, jax.random.key(0))
    assert abs(run.value - law.mean()) < 4 * law.std() / 64
    plt.close(solution.plot())


@pytest.mark.slow
def test_sample_paths_meet_the_walls_under_the_mean_field():
    solution, count = jaxmc.solve(models.contagion(), tol=1e-4, **ON_MESH), 4000
    lost = np.mean(solution.sample_paths(count, key=0)[1][:, -1] == 0)
    assert abs(lost - solution.value) < 4 * 0.5 / math.sqrt(count)


@pytest.mark.slow
def test_the_law_with_an_atom_on_a_wall(tmp_path):
    model = jaxmc.Model(
        drift=lambda t, x, m, p: 0.0, diffusion=1.0, boundary=jaxmc.Absorb(low=0.0), initial=1.0, horizon=1.0
    )
    law, x = jaxmc.solve_law(model, tol=1e-5, **ON_MESH), np.linspace(0, 6, 1001)
    assert law.converged
    assert law.cdf(-1e-9) == 0
    assert law.density(x).min() >= 0
    for t in (1.0, 0.2):
        truth = special.ndtr((x - 1) / t**0.5) + special.ndtr(-(x + 1) / t**0.5)
        assert np.abs(law.cdf(x, t) - truth).max() < 1e-5
    assert law.cdf([0.999, 1.0], 0.0).tolist() == [0, 1]
    plt.close(law.plot())
    law.save(tmp_path / "law.json")
    np.testing.assert_array_equal(jaxmc.load(tmp_path / "law.json").cdf(x), law.cdf(x))


@pytest.mark.slow
def test_the_law_of_an_observable_that_folds_and_is_flat():
    law = jaxmc.solve_law(linear(), lambda x: jnp.minimum(abs(x), 1), tol=1e-4, **ON_MESH)
    y, normal = np.linspace(0, 0.999, 200), exact(linear())
    assert law.converged
    assert law.cdf(1.0) == 1
    assert np.abs(law.cdf(y) - (normal.cdf(y) - normal.cdf(-y))).max() <= 2 * law.error


@pytest.mark.slow
def test_the_command_line_and_a_study_take_it(tmp_path):
    done = CliRunner().invoke(
        app, ["solve", "kuramoto", "--tol", "1e-3", "--method", "fokker-planck", "--json"]
    )
    assert json.loads(done.stdout)["method"] == "fokker-planck"
    study = 'methods = ["fokker-planck"]\ntolerances = [1e-2, 1e-3]\n[[models]]\nmodel = "kuramoto"\n'
    (tmp_path / "study.toml").write_text(study)
    done = CliRunner().invoke(app, ["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")])
    assert done.exit_code == 0, done.output
    assert (tmp_path / "out" / "results.csv").read_text().count("fokker-planck") == 4


@pytest.mark.slow
def test_a_fit_can_run_on_its_surrogate(monkeypatch):
    """`calibrate` has no `method`, so the engine is put in its way."""
    engine = DensityEngine(Options(method="fokker-planck"), 0, None)
    monkeypatch.setattr(sys.modules["jaxmc._api.calibrate"], "engine_for", lambda *_: engine)
    times = np.linspace(0.25, 1, 4)
    with precision(True):
        fit = jaxmc.calibrate(linear(pull=0.2), lambda x: x, times, np.exp(-times / 2), fit="pull", key=0)
    assert fit.converged
    assert fit.values["pull"] == pytest.approx(0.5, rel=0.005)
