"""What a caller sees of `solve` and its solution. One model serves, so that little compiles."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc._display.figures import image_bytes
from jaxmc._solver import problem
from tests.truth import FALSE_ALARM, assert_true

SAMPLE = Path(__file__).with_name("solution-format-1.json")
FIELDS = ("times", "path", "path_error", "error_sources", "levels", "iterations", "cost", "seconds", "tol")


def attracted(rate=1.0):
    """dX = E[rate (Y - X)] dt + dW from Normal(1, 1), written anew on each call."""
    return jaxmc.Model(
        interaction={"pull": jaxmc.Kernel(lambda x, y, p: p["rate"] * (y - x))},
        drift=lambda t, x, m, p: m["pull"],
        diffusion=lambda t, x, m, p: 1,
        initial=jaxmc.Normal(1, 1),
        horizon=0.7,
        params={"rate": rate},
        observable=lambda x: jnp.stack([x, (x - 1) ** 2]),
    )


def truth(rate=1.0):
    return np.array([1, 0.5 / rate + (1 - 0.5 / rate) * np.exp(-1.4 * rate)])


@pytest.fixture(scope="module")
def solution():
    return jaxmc.solve(attracted(), tol=2e-3, key=jax.random.key(7))


def test_an_array_observable_has_an_error_for_each_entry(solution):
    assert_true(solution, truth())
    chex.assert_shape([solution.value, solution.error, *solution.interval()], (2,))
    chex.assert_shape([solution.path, solution.path_error], (len(solution.times), 2))
    assert solution.value.dtype == np.float32
    assert (solution.times[0], solution.times[-1]) == (0, 0.7)


@pytest.mark.parametrize("key", [7, jax.random.PRNGKey(7)])
def test_the_same_key_gives_the_same_result(solution, key):
    chex.assert_trees_all_equal(jaxmc.solve(attracted(), tol=2e-3, key=key).path, solution.path)


def test_another_key_parameter_or_tolerance_compiles_nothing(solution, monkeypatch):
    monkeypatch.setattr(problem, "compile_tuned", None)
    other = jaxmc.solve(attracted(rate=1.5), tol=1.5e-3, key=8)
    assert_true(other, truth(1.5))


def test_a_cost_budget_returns_a_true_error_and_warns():
    with pytest.warns(jaxmc.ConvergenceWarning, match="max_cost"):
        cut = jaxmc.solve(attracted(), tol=1e-5, key=0, max_cost=1.2e7)
    assert not cut.converged
    assert 4e6 < cut.cost <= 1.2e7
    low, high = cut.interval(1 - FALSE_ALARM / 2)
    assert ((low <= truth()) & (truth() <= high)).all()
    assert "NOT converged" in repr(cut)


def test_a_time_budget_returns_at_least_the_pilot():
    with pytest.warns(jaxmc.ConvergenceWarning, match="max_seconds"):
        cut = jaxmc.solve(attracted(), tol=1e-5, key=0, max_seconds=1e-6)
    assert not cut.converged
    assert 1e-5 < cut.error.max() < 0.01


def test_progress_goes_to_stderr_only_when_wanted(capsys):
    jaxmc.solve(attracted(), tol=5e-3, key=0)
    assert capsys.readouterr() == ("", "")
    jaxmc.solve(attracted(), tol=5e-3, key=0, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "solve" in err


def test_the_plan_runs_in_simulate(solution):
    run = jaxmc.simulate(attracted(), None, solution.plan, 1)
    spread = solution.error * np.sqrt(solution.replicates)
    assert (np.abs(run.value - truth()) <= stats.t.isf(FALSE_ALARM / 4, 15) * spread).all()


def test_the_mean_field_at_any_time_and_state(solution):
    x = np.array([-1.0, 0.3, 2.5])
    found = solution.mean_field(np.array([[0.0], [0.123], [0.7]]), x)
    chex.assert_trees_all_close(found, {"pull": np.tile(1 - x, (3, 1))}, atol=solution.tol)
    with pytest.raises(jaxmc.ModelError, match="from 0 to the horizon"):
        solution.mean_field(0.8, 0.0)


def test_sample_paths_have_the_law(solution):
    times, states = solution.sample_paths(4000, key=0)
    assert states.shape == (4000, len(times))
    for index, variance in ((0, 1.0), (-1, truth()[1])):
        assert stats.kstest(states[:, index], stats.norm(1, np.sqrt(variance)).cdf).pvalue > FALSE_ALARM


def test_text_html_and_figure_keep_a_users_text_as_text(solution):
    assert "±" in repr(solution)
    noted = jaxmc.Solution(**(solution.__getstate__() | {"notes": ("<script>",)}))
    assert "&lt;script&gt;" in noted._repr_html_()
    figure = solution.plot(r"costs $\nonsense$")
    assert len(figure.axes) == 3
    assert image_bytes(figure, "png").startswith(b"\x89PNG")


def test_a_saved_solution_comes_back_whole(solution, tmp_path):
    solution.save(tmp_path / "saved")
    for copy in (jaxmc.load(tmp_path / "saved"), pickle.loads(pickle.dumps(solution))):
        for name in FIELDS:
            chex.assert_trees_all_equal(getattr(copy, name), getattr(solution, name))
        assert (copy.plan, repr(copy)) == (solution.plan, repr(solution))
        chex.assert_trees_all_equal(copy.interval(), solution.interval())
        with pytest.raises(jaxmc.ModelError, match="holds no model"):
            copy.mean_field(0.0, 0.0)


def test_the_sample_of_format_1_opens_whole(tmp_path):
    loaded = jaxmc.load(SAMPLE)
    assert (loaded.method, loaded.converged) == ("iterated-mlmc", True)
    assert len(loaded.plot().axes) == 4
    loaded.save(tmp_path / "again.json")
    before, after = (json.loads(path.read_text()) for path in (SAMPLE, tmp_path / "again.json"))
    assert before | {"written_by": ""} == after | {"written_by": ""}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: text.replace('"version":1', '"version":2'), "format version 2.*Upgrade"),
        (lambda text: text.replace('"shape":[]', '"shape":[3]'), "damaged"),
        (lambda text: text.replace('"path":', '"paths":'), "damaged"),
        (lambda text: "[1, 2]", "not a file from Solution.save"),
    ],
)
def test_a_damaged_file_gets_a_clear_error(tmp_path, damage, message):
    (tmp_path / "bad.json").write_text(damage(SAMPLE.read_text()))
    with pytest.raises(jaxmc.ModelError, match=message):
        jaxmc.load(tmp_path / "bad.json")


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax, sys; before = dict(jax.config.values); import jaxmc;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'matplotlib', 'optax', 'scipy.stats'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
