import json
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc._cli import runtime
from jaxmc._cli.main import execute
from jaxmc._problem.plan import METHODS
from tests.truth import FALSE_ALARM, assert_true

MINE = """
import jax
import jaxmc
print("noise on stdout")
model = jaxmc.Model(
    drift=lambda t, x, m, p: p["speed"], diffusion=lambda t, x, m, p: 1.0,
    initial=0, horizon=1, params={"speed": 1}
)
def moments(x): return {"x": x, "square": x * x}
def variance(mean): return mean["square"] - mean["x"] ** 2
def turned(x): return {"z": jax.lax.complex(x, -x)}
settling = model.replace(drift=lambda t, x, m, p: 1 - x)
wrong = model.replace(drift=lambda x: x)
explosive = model.replace(drift=lambda t, x, m, p: 1 + 9 * x * x)
"""


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, which keeps its own settings."""
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "broken.py").write_text("model = (")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(runtime, "_use_cache", lambda wanted: None)

    def call(line):
        return execute(line.split()), *capsys.readouterr()

    return call


def test_solve_prints_json_and_saves_its_files(run, tmp_path):
    code, out, _ = run("solve mine.py:model --set speed=2.5 --seed 4 --json --out s.json --plot s.svg")
    record, saved = json.loads(out), jaxmc.load("s.json")
    assert code == 0
    assert_true(saved, 2.5)
    assert (record["value"], record["error"], record["converged"]) == (saved.value, saved.error, True)
    assert "<svg" in (tmp_path / "s.svg").read_text()


def test_a_budget_that_runs_out_prints_the_summary_and_exits_1(run):
    code, out, _ = run("solve mine.py:model --tol 1e-5 --max-cost 1")
    assert code == 1
    assert all(part in out for part in ("±", "NOT converged", "level", "cost", "max_cost=1 ran out"))


def test_law_prints_quantiles_and_saves_a_table(run):
    code, out, _ = run("law mine.py:model --tol 5e-3 --json --out law.csv")
    x, cdf, _ = np.loadtxt("law.csv", delimiter=",", skiprows=1).T
    assert code == 0
    assert np.mean((cdf - stats.norm.cdf(x - 1)) ** 2) < 5e-3**2
    assert np.interp(json.loads(out)["quantiles"]["0.5"], x, cdf) == pytest.approx(0.5, abs=1e-3)


def test_a_statistic_at_times_to_a_relative_tolerance(run):
    asked = "--observable moments --statistic variance --times 1:2:3 --rtol 0.01 --scheme euler"
    code, out, _ = run(f"solve mine.py:model {asked} --json --out path.csv")
    record, (times, path, error) = json.loads(out), np.loadtxt("path.csv", delimiter=",", skiprows=1).T
    assert (code, record["tol"], record["scheme"]) == (0, None, "euler")
    assert (record["times"], record["path"]) == ([1, 1.5, 2], path.tolist())
    assert (np.abs(path - times) <= stats.t.isf(FALSE_ALARM / 6, 15) * error).all()


def test_a_complex_entry_in_the_stationary_state(run):
    code, out, _ = run("solve mine.py:settling --observable turned --set horizon=inf --tol 0.01 --json")
    value, error = (json.loads(out)[name]["z"] for name in ("value", "error"))
    assert code == 0
    assert abs(complex(**value) - (1 - 1j)) <= stats.t.isf(FALSE_ALARM / 2, 15) * error


def test_a_law_saved_as_json_loads(run):
    code, out, _ = run("law mine.py:model --tol 5e-3 --out law.json")
    assert (code, out) == (0, f"{jaxmc.load('law.json')}\n")


def test_models_and_version(run):
    assert all(f"{name}\n" in run("models")[1] for name in jaxmc.models.__all__)
    assert "Source" in run("models Burgers")[1]
    assert all(method in "".join(run("solve --help")[1].split()) for method in METHODS)
    assert run("--version")[:2] == (0, f"jaxmc {jaxmc.__version__}\n")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve kuramotto", "Did you mean 'kuramoto'"),
        ("solve kuramoto --tol fine", "--tol"),
        ("solve kuramoto --tol -1", "tol must be one positive"),
        ("solve kuramoto --method mlmc", "Unknown method"),
        ("solve kuramoto --set cupling=1", "Did you mean 'coupling'"),
        ("solve kuramoto --set coupling", "NAME=VALUE"),
        ("solve kuramoto --set coupling=1,5", "real number"),
        ("solve kuramoto --out missing/s.json", "folder missing"),
        ("solve kuramoto --plot s.doc", ".png"),
        ("solve kuramoto --times 1;2", "FIRST:LAST:COUNT"),
        ("solve kuramoto --times 1,nan", "times must be finite"),
        ("solve mine.py:model --statistic varience", "Did you mean 'variance'"),
        ("solve kuramoto --rank 1", "--coordinator"),
        ("solve absent.py:model", "absent.py"),
        ("solve broken.py:model", "broken.py"),
        ("solve mine.py:wrong", "drift takes (x)"),
        ("report nowhere", "nowhere holds no cells"),
        ("law kuramoto --component 2", "component"),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(run, line, message):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert message in err
    assert "Traceback" not in err


def test_an_explosion_exits_1(run):
    code, out, err = run("solve mine.py:explosive --tamed")
    assert (code, out) == (1, "")
    assert "explodes" in err


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX permissions")
def test_the_cache_is_private_and_can_be_turned_off(monkeypatch, tmp_path, capsys):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    runtime.configure(no_cache=True)
    assert (settings, list(tmp_path.iterdir())) == ({"jax_enable_compilation_cache": False}, [])
    runtime.configure()
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "jaxmc")
    assert (tmp_path / "jaxmc").stat().st_mode & 0o077 == 0
    (tmp_path / "jaxmc").chmod(0o777)
    runtime.configure()
    assert not settings["jax_enable_compilation_cache"]
    assert "others can write" in capsys.readouterr().err
