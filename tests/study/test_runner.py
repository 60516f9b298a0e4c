import csv
import re
import signal
import threading

import jax
import pytest

from jaxmc._api.solve import solve
from jaxmc._study.runner import _interruptible, rebuild, run_study

STUDY = """
methods = "particles"
sampler = "random"
tolerances = 0.1
[[models]]
model = "mine.py:make"
"""


@pytest.fixture
def run(write_study, tmp_path):
    return lambda text: run_study(write_study(text), tmp_path / "out")


def rows(tmp_path):
    return list(csv.DictReader((tmp_path / "out" / "results.csv").read_text("utf-8").splitlines()))


def test_a_study_gives_the_numbers_of_solve(run, tmp_path, capsys):
    outcome = run(STUDY + "methods = 'iterated-mlmc'\ntolerances = [0.1, 0.05]\nseeds = [3]\nreference = 1")
    assert outcome.succeeded
    printed = capsys.readouterr()
    assert not printed.out
    assert re.search(r"\[1/2\] mine.py:make, iterated-mlmc, tol=0.1, seed=3: converged, .* left", printed.err)
    model = outcome.cells[0].series.variant.recipe.model
    direct = solve(model, tol=0.05, key=3, method="iterated-mlmc", sampler="random")
    row = rows(tmp_path)[1]
    numbers = [float(row[name]) for name in ("value", "error", "low", "high", "cost")]
    assert numbers == [direct.value, direct.error, *direct.interval(0.95), direct.cost]
    assert float(row["true_error"]) == float(direct.value) - 1 == pytest.approx(0, abs=0.15)
    assert (row["seed"], row["jax"], row["precision"]) == ("3", jax.__version__, "float32")
    assert row["device"] == jax.devices()[0].device_kind
    assert (tmp_path / "out/figures/mine-py-make-cost.png").read_bytes().startswith(b"\x89PNG")


def test_only_new_or_changed_cells_run(run, tmp_path, capsys):
    assert run(STUDY).reused == 0
    (first,) = rows(tmp_path)
    assert run(STUDY + "seeds = 2").reused == 1
    assert rows(tmp_path)[0] == first
    assert "again" not in capsys.readouterr().err
    model = tmp_path / "mine.py"
    model.write_text(model.read_text().replace("initial=1.0", "initial=5.0"))
    assert run(STUDY).reused == 0
    assert [float(row["value"]) for row in rows(tmp_path)] == [pytest.approx(5, abs=0.3)]
    assert re.search(
        "1 cell will be computed again, .*model's file.*\n  mine.py:make, ", capsys.readouterr().err
    )
    rebuild(tmp_path / "out")
    found = [(row["model"], round(float(row["value"]))) for row in rows(tmp_path)]
    assert found == [("mine.py:make", 5), *[("mine.py:make (earlier)", 1)] * 2]


def test_a_failing_cell_is_recorded_and_tried_again_while_the_rest_go_on(run, tmp_path, capsys):
    text = STUDY + "tolerances = 1e-30\n[[models]]\nmodel = 'mine.py:make'"
    assert not run(text).succeeded
    failed, fine = rows(tmp_path)
    assert (failed["status"], failed["value"], fine["status"]) == ("failed", "", "converged")
    assert "float32" in failed["message"]
    assert "1 converged, 1 failed" in (tmp_path / "out/report.html").read_text("utf-8")
    assert run(text).reused == 1
    assert "because the last try failed" in capsys.readouterr().err


def test_a_cell_that_runs_out_of_budget_is_kept_and_marked(run, tmp_path):
    text = STUDY + "tolerances = 1e-4\nmax_cost = 1e5"
    assert not run(text).succeeded
    (row,) = rows(tmp_path)
    assert row["status"] == "unconverged"
    assert float(row["error"]) > 1e-4
    assert run(text).reused == 1


def test_parameters_kept_in_a_global_belong_to_their_own_cell(run, tmp_path):
    with (tmp_path / "mine.py").open("a") as file:
        file.write("def shifted(by):\n    global BY\n    BY = by\n    return make()\n")
        file.write("def observable(x): return x + BY\n")
    run(STUDY.replace(":make", ":shifted") + "sweep.by = [10, 20]")
    assert [float(row["value"]) for row in rows(tmp_path)] == pytest.approx([11, 21], abs=0.3)


def test_a_report_is_rebuilt_without_the_study_or_its_model(run, tmp_path):
    run(STUDY + "name = 'Mine'\nsweep.rate = [1, 2]\nreference = [1, 1]")
    made = {path: path.read_bytes() for path in tmp_path.glob("out/**/*.*") if path.parent.name != "cells"}
    for path in (*made, tmp_path / "mine.py", tmp_path / "study.toml"):
        path.unlink()
    rebuild(tmp_path / "out")
    assert len(made) > 3
    assert {path: path.read_bytes() for path in made} == made


def test_a_ctrl_c_that_python_drops_is_pressed_again():
    class Dropping:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def work():
        with _interruptible():
            Dropping()
            for _ in range(6000):
                threading.Event().wait(0.01)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            work()
    finally:
        signal.signal(signal.SIGINT, previous)


def test_a_statistic_at_times_and_in_the_stationary_state(write_study, tmp_path):
    study = write_study(
        'tolerances = 0.01\nrtol = 0.001\nscheme = "euler"\n'
        '[[models]]\nmodel = "mine.py:make"\nstatistic = "abs"\ntimes = [0.5, 2]\nreference = [1, 1]\n'
        '[[models]]\nmodel = "mine.py:make"\nparameters.horizon = inf\nreference = 1\n'
    )
    assert run_study(study, tmp_path / "out").succeeded
    table = list(csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines()))
    asked = [(row["entry"], row["t"], row["param_horizon"]) for row in table]
    assert asked == [("abs", "0.5", ""), ("abs", "2.0", ""), ("x", "", "inf")]
    assert all(abs(float(row["true_error"])) < 5 * float(row["error"]) for row in table)
    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert all(text in report for text in ("abs at t = 0.5", "In the stationary state"))
    assert run_study(study, tmp_path / "out").reused == 2


def test_a_dict_with_a_complex_entry_has_a_named_row_for_each_part(write_study, tmp_path):
    study = write_study('tolerances = 0.01\n[[models]]\nmodel = "mine.py:make"\nreference = [1, -1, 2]')
    with (tmp_path / "mine.py").open("a") as file:
        file.write('import jax\ndef observable(x): return {"z": jax.lax.complex(x, -x), "double": 2 * x}')
    assert run_study(study, tmp_path / "out").succeeded
    table = list(csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines()))
    assert [row["entry"] for row in table] == ["z.real", "z.imag", "double"]
    assert all(abs(float(row["true_error"])) < 5 * float(row["error"]) for row in table)
