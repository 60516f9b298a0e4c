"""`jaxmc run` as a real process, stopped in the ways that real ones are."""

import csv
import os
import select
import signal
import subprocess
import sys

import pytest

from jaxmc._study.runner import run_study

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and prlimit")

STUDY = """
methods = "particles"
sampler = "random"
tolerances = 0.1
seeds = 4
models = "paused.py"
"""
# Stops before the second cell of each run until told to go on, so that no test races the solver.
PAUSED = """
import os, pathlib
from mine import make

CELLS = pathlib.Path("out/cells")
BEFORE = len(list(CELLS.glob("*.json")))

def model():
    if "PAUSE" in os.environ and len(list(CELLS.glob("*.json"))) == BEFORE + 1:
        os.write(1, b"paused\\n")
        os.read(0, 1)
    return make()
"""


@pytest.fixture
def start(write_study, tmp_path):
    (tmp_path / "paused.py").write_text(PAUSED)
    command = [sys.executable, "-m", "jaxmc", "run", str(write_study(STUDY)), "--out", "out"]
    processes = []

    def launch(*, pause):
        environment = (
            os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")} | ({"PAUSE": "1"} if pause else {})
        )
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        # A shell's background job ignores Ctrl-C and its children inherit that, but not a handler.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        processes.append(
            process := subprocess.Popen(command, cwd=tmp_path, env=environment, text=True, **pipes)
        )
        signal.signal(signal.SIGINT, previous)
        if pause:
            assert select.select([process.stdout], [], [], 240)[0]
            assert process.stdout.readline() == "paused\n", process.stderr.read()
        return process

    yield launch
    for process in processes:
        process.kill()
        process.wait()


def finish(process):
    stdout, stderr = process.communicate(timeout=240)
    assert "Traceback" not in stderr
    return process.returncode, stdout + stderr


def table(folder):
    rows = csv.DictReader((folder / "results.csv").read_text("utf-8").splitlines())
    return [(row["seed"], row["value"], row["error"], row["cost"]) for row in rows]


@pytest.mark.slow
def test_a_study_survives_every_stop_and_resumes_to_the_same_numbers(start, tmp_path):
    import resource

    out = tmp_path / "out"
    kept = {}

    def assert_kept(count):
        cells = {path: path.read_bytes() for path in out.glob("cells/*.json")}
        assert len(cells) == count
        assert kept.items() <= cells.items()
        kept.update(cells)

    process = start(pause=True)
    code, output = finish(start(pause=False))
    assert code == 1
    assert "Another run is using this folder" in output
    process.send_signal(signal.SIGINT)
    code, output = finish(process)
    assert code == 1
    assert "run the same command to resume" in output
    assert_kept(1)
    assert len(table(out)) == 1
    assert "3 not yet run" in (out / "report.html").read_text("utf-8")

    process = start(pause=True)
    process.kill()
    assert finish(process)[0] == -signal.SIGKILL
    assert_kept(2)
    assert not (out / "results.csv").exists()

    # Like a full disk, a limit on the size of files lets a write begin and then fails it.
    process = start(pause=True)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (100, 100))
    code, output = finish(process)
    assert code == 1
    assert "File too large" in output
    assert_kept(3)
    assert not list(out.rglob("*.partial"))

    code, output = finish(start(pause=False))
    assert code == 0
    assert "4 cells: 4 converged (3 from an earlier run)" in output
    assert_kept(4)
    run_study(tmp_path / "study.toml", tmp_path / "unbroken")
    assert table(out) == table(tmp_path / "unbroken")
    assert len({value for _, value, _, _ in table(out)}) == 4


FINGERPRINT = """
import pathlib, sys
from jaxmc._study.grid import list_cells
from jaxmc._study.reading import read_study
print(list_cells(read_study(pathlib.Path("study.toml")))[0].fingerprint, file=sys.stderr)
"""


def test_a_cell_keeps_its_name_in_a_terminal_and_with_a_function_among_its_params(cells_of, tmp_path):
    with (tmp_path / "mine.py").open("a") as file:
        file.write("import jax\nparams = {'pull': jax.tree_util.Partial(lambda a, x: -a * x, 2.0)}\n")
        file.write("model = make().replace(params=params, drift=lambda t, x, m, p: p['pull'](x))\n")
    (cell,) = cells_of('tolerances = 0.1\nmodels = "mine.py"')
    ends, command = os.openpty(), [sys.executable, "-c", FINGERPRINT]
    done = subprocess.run(
        command, cwd=tmp_path, stdout=ends[1], stderr=subprocess.PIPE, text=True, check=True
    )
    for end in ends:
        os.close(end)
    assert done.stderr.split()[-1] == cell.fingerprint
