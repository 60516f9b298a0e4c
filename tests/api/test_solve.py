"""What a caller sees of `solve` and its solution. One model serves, so that little compiles."""

import copy
import dataclasses
import math
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import jaxmc
from jaxmc._io.display.figures import image_bytes
from jaxmc._jax.devices.hardware import Hardware
from tests.saved import assert_opens_whole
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
    monkeypatch.setattr(Hardware, "compile", None)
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
    for other in (jaxmc.load(tmp_path / "saved"), pickle.loads(pickle.dumps(solution))):
        for name in FIELDS:
            chex.assert_trees_all_equal(getattr(other, name), getattr(solution, name))
        assert (other.plan, str(other)) == (solution.plan, str(solution))
        chex.assert_trees_all_equal(other.interval(), solution.interval())
        with pytest.raises(jaxmc.ModelError, match="holds no model"):
            other.mean_field(0.0, 0.0)
    for other in (copy.copy(solution), copy.deepcopy(solution)):
        assert other.mean_field(0.5, 0.0) == solution.mean_field(0.5, 0.0)


def test_the_sample_of_format_1_opens_whole(tmp_path):
    loaded = assert_opens_whole(SAMPLE, tmp_path)
    assert (loaded.method, loaded.converged) == ("iterated-mlmc", True)
    assert len(loaded.plot().axes) == 4


def test_the_sample_of_format_2_opens_whole(tmp_path):
    loaded = assert_opens_whole(SAMPLE.with_name("solution-format-2.json"), tmp_path)
    assert (list(loaded.value), loaded.value["z"].dtype) == (["z", "moments"], np.complex64)
    assert "common noise" in loaded.plot().axes[0].get_title()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: text.replace('"version":1', '"version":99'), "format version 99.*Upgrade"),
        (lambda text: text.replace('"shape":[]', '"shape":[3]'), "damaged"),
        (lambda text: text.replace('"path":', '"paths":'), "damaged"),
        (lambda text: "[1, 2]", "not a file from Solution.save"),
    ],
)
def test_a_damaged_file_gets_a_clear_error(tmp_path, damage, message):
    (tmp_path / "bad.json").write_text(damage(SAMPLE.read_text()))
    with pytest.raises(jaxmc.ModelError, match=message):
        jaxmc.load(tmp_path / "bad.json")


def test_a_solution_is_used_as_its_value(solution):
    assert np.asarray(solution).tolist() == solution.value.tolist()
    assert f"{solution:.1f}" == "[1.0, 0.6]"
    assert "\n" not in repr(solution)
    assert b"the value at t = 0.7, not the earlier path" in f"{solution}".encode("cp1251")
    assert float(old := jaxmc.load(SAMPLE)) == old.value
    with pytest.raises(TypeError, match="not one real number"):
        float(solution)
    assert solution.plot("mine", ax=(axes := Figure().subplots())) is axes.figure
    assert (len(axes.lines), axes.get_title()) == (2, "mine")


@pytest.mark.parametrize("asked", [{}, {"tol": 0}, {"rtol": -1}, {"tol": [0.1, np.nan]}, {"tol": [0.1] * 3}])
def test_a_wrong_tolerance_is_named(asked):
    with pytest.raises(jaxmc.ModelError, match="tol"):
        jaxmc.solve(attracted(), key=0, **asked)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"times": [-1, 1]}, "times holds -1"),
        ({"times": [1, math.inf]}, "times must be finite"),
        ({"times": [math.nan]}, "times must be finite"),
        ({"times": [[1, 2]]}, r"times.*shape \(1, 2\)"),
        ({"times": [2, 1]}, "increasing order"),
        ({"statistic": "abs"}, "statistic must be a function"),
        (
            {"statistic": lambda mean: mean @ jnp.ones(3)},
            r"statistic failed.*called with mean = shape \(2,\)",
        ),
        ({"statistic": lambda mean: {"a": mean[0]}, "rtol": {"b": 0.1}}, "rtol.*a dict with a"),
    ],
)
def test_a_wrong_question_is_named(asked, message):
    with pytest.raises(jaxmc.ModelError, match=message):
        jaxmc.solve(attracted(), tol=0.1, key=0, **asked)


def test_a_gradient_through_solve_is_sent_to_simulate():
    with pytest.raises(jaxmc.ModelError, match="transform jaxmc"):
        jax.grad(lambda a: jaxmc.solve(decaying(lambda t, x, m, p: a * x), tol=0.1, key=0).value)(1.0)


def test_a_parameter_given_to_replace_is_sent_to_params():
    with pytest.raises(jaxmc.ModelError, match=r"replace\(params="):
        attracted().replace(rate=2)


def test_a_singular_kernel_is_sent_to_convolution():
    with pytest.raises(jaxmc.SolveError, match="Convolution"):
        jaxmc.solve(
            attracted().replace(interaction={"pull": jaxmc.Kernel(lambda x, y, p: 1 / (x - y))}),
            tol=0.1,
            key=0,
        )


def test_a_statistic_that_is_not_finite_is_an_error():
    with pytest.raises(jaxmc.SolveError, match="statistic is not finite"):
        jaxmc.solve(decaying(lambda t, x, m, p: 0.0), statistic=lambda mean: jnp.log(-mean), tol=0.1, key=0)


def decaying(drift, **changes):
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y), drift=drift, diffusion=0.3, initial=1.0, horizon=1.0
    )
    return model.replace(**changes)


def test_a_result_keeps_the_model_as_it_was_solved():
    solutions = []
    for a in (1.0, 3.0):
        solutions.append(jaxmc.solve(decaying(lambda t, x, m, p: -a * m), tol=2e-3, key=0))  # noqa: B023
    for rate, found in zip((1, 3), solutions, strict=True):
        assert found.mean_field(1.0, 0.0) == pytest.approx(np.exp(-rate), abs=found.tol)
        ends = found.sample_paths(500, key=0)[1][:, -1]
        assert stats.kstest(ends, stats.norm(np.exp(-rate), 0.3).cdf).pvalue > FALSE_ALARM


def test_drifts_that_differ_only_inside_a_callback_are_told_apart():
    def speed(value):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return lambda t, x, m, p: jax.pure_callback(
            lambda: np.float32(value), shape, vmap_method="sequential"
        )

    for value in (1, 2):
        assert_true(jaxmc.solve(decaying(speed(value)), tol=0.02, key=0), 1 + value)


def test_a_gap_in_the_path_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="not finite at t = 0"):
        jaxmc.solve(decaying(lambda t, x, m, p: 3.0), lambda t, x, m, p: x / t, tol=0.02, key=0)


def test_a_stationary_solution_ends_at_infinity():
    found = jaxmc.solve(decaying(lambda t, x, m, p: 1 - x - m, horizon=math.inf), tol=2e-3, key=0)
    assert_true(found, 0.5)
    assert (found.times[-1], found.path[-1]) == (math.inf, found.value)
    assert found.mean_field([0, math.inf], 0.0) == pytest.approx([1, 0.5], abs=found.tol)
    assert found.sample_paths(2, key=0)[0][-1] == pytest.approx(found.times[-2])
    assert "stationary" in repr(found)


def test_sorted_noise_shows_no_variance_of_a_correction(solution):
    other = dataclasses.replace(solution, plan=solution.plan.replace(sampler="sorted"))
    assert str(other).endswith(" -")
    assert not any("Variance" in axes.get_title() for axes in other.plot().axes)


def test_sample_paths_meet_the_wall_and_pass_through_the_times():
    model = decaying(lambda t, x, m, p: 0.0, diffusion=1.0, boundary=jaxmc.Absorb(low=0.0))
    times, states = jaxmc.solve(model, tol=0.01, times=[0.3, 2.0], key=0).sample_paths(4000, key=0)
    for t in (0.3, 2.0):
        (lost,) = (states[:, np.isclose(times, t)] == 0).sum(0)
        assert stats.binomtest(lost, 4000, 2 * stats.norm.cdf(-(t**-0.5))).pvalue > FALSE_ALARM


def test_sample_paths_jump_between_exact_states():
    model = jaxmc.models.epidemic(infection=2.0, recovery=0.0, infected=0.2, horizon=1.0)
    states = jaxmc.solve(model, tol=5e-3, key=0).sample_paths(4000, key=0)[1]
    assert set(np.unique(states)) == set(np.unique(np.diff(states))) == {0, 1}
    infected = special.expit(2 + special.logit(0.2))
    assert stats.binomtest(int(states[:, -1].sum()), 4000, infected).pvalue > FALSE_ALARM


def test_a_dict_with_a_complex_entry_under_common_noise(tmp_path):
    def observable(x):
        return {"z": jnp.exp(jax.lax.complex(0.0, x)), "=$x": x}

    model, times = decaying(lambda t, x, m, p: 0.0, common_diffusion=0.4), np.array([0.5, 1.0])
    found = jaxmc.solve(model, observable, tol={"z": 0.02, "=$x": 0.01}, times=times, key=0)
    assert found.converged
    assert list(found.value) == ["z", "=$x"]
    reach = stats.t.isf(FALSE_ALARM / 4, 15) * found.path_error["z"]
    assert (np.abs(found.path["z"] - np.exp(1j - times / 8)) <= reach).all()
    assert found.interval()[0]["z"].imag < found.value["z"].imag
    assert "z.imag" in str(found)
    assert image_bytes(figure := found.plot(), "png")
    assert len({line.get_ydata()[-1] for line in figure.axes[0].lines if line.get_linewidth() < 1}) > 3 * 3
    found.save(tmp_path / "all.json")
    chex.assert_trees_all_equal(jaxmc.load(tmp_path / "all.json").path_error, found.path_error)
    found.save(tmp_path / "path.csv")
    header, *rows = (tmp_path / "path.csv").read_text().splitlines()
    assert header == "t,z.real,z.real error,z.imag,z.imag error,'=$x,'=$x error"
    assert np.loadtxt(rows, delimiter=",")[:, 3].tolist() == found.path["z"].imag.tolist()
    for call in (lambda: found.mean_field(0.5, 0.0), lambda: found.sample_paths(1, key=0)):
        with pytest.raises(jaxmc.ModelError, match="common noise"):
            call()


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax, sys; before = dict(jax.config.values); import jaxmc;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'matplotlib', 'optax', 'scipy.stats'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
