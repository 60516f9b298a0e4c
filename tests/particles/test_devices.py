"""Several devices and hosts, in real processes on the CPU."""

import json
import os
import socket
import subprocess
import sys
import time

import chex
import numpy as np
import pytest

import jaxmc
from tests.particles.hard_models import relaxing

ON_SOME_DEVICES = """
import json, jax, jaxmc
from tests.particles.hard_models import relaxing
choices = [jax.devices()[1:3], jax.devices()[:3], None]
found = [jaxmc.solve(relaxing().model, tol=2e-4, key=3, devices=d) for d in choices]
count = lambda s: s._origin.budget.hardware.count
print(json.dumps([[float(s.value), float(s.error), s.replicates, count(s)] for s in found]))
"""


@pytest.fixture(scope="module")
def alone():
    return jaxmc.solve(relaxing().model, tol=2e-4, key=3)


@pytest.mark.slow
def test_a_key_gives_one_answer_on_1_2_3_and_8_devices(alone, pytestconfig):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "8", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_SOME_DEVICES]
    output = subprocess.check_output(command, env=environment, cwd=pytestconfig.rootpath, timeout=300)
    values, errors, replicates, counts = np.array(json.loads(output)).T
    assert counts.tolist() == [2, 3, 8]
    assert (replicates == alone.replicates).all()
    chex.assert_trees_all_close(values, np.full(3, alone.value), rtol=1e-6)
    chex.assert_trees_all_close(errors, np.full(3, alone.error), rtol=1e-2)


def launch(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [
        sys.executable,
        "-m",
        "jaxmc",
        "run",
        "study.toml",
        "--coordinator",
        address,
        "--processes",
        "2",
    ]
    return [
        subprocess.Popen(
            [*command, "--rank", str(rank), "--out", f"out{rank}"],
            cwd=folder,
            env=os.environ | {"JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]


@pytest.mark.slow
def test_two_hosts_survive_a_death_and_one_writes(tmp_path):
    (tmp_path / "study.toml").write_text('models = "polynomial"\ntolerances = 0.01\nseeds = 30\n')
    processes = launch(tmp_path)
    try:
        deadline = time.monotonic() + 200
        while not list(tmp_path.glob("out0/cells/*.json")):
            assert time.monotonic() < deadline
            assert processes[0].poll() is None, processes[0].stderr.read()
            time.sleep(0.005)
        processes[1].kill()
        _, message = processes[0].communicate(timeout=120)
        assert processes[0].returncode == 1
        assert "Lost contact with another process" in message
        assert "Traceback" not in message

        processes += launch(tmp_path)
        outputs = [process.communicate(timeout=200) for process in processes[2:]]
        assert [process.returncode for process in processes[2:]] == [0, 0], outputs
    finally:
        for process in processes:
            process.kill()
    assert "30 converged" in outputs[0][0]
    assert "from an earlier run" in outputs[0][0]
    assert "converged" not in outputs[1][0]
    assert not (tmp_path / "out1").exists()
    cells = [json.loads(path.read_text()) for path in tmp_path.glob("out0/cells/*.json")]
    last = next(cell for cell in cells if cell["arguments"]["key"] == 29)
    assert last["environment"]["processes"] == 2
    alone = jaxmc.solve(jaxmc.models.polynomial(), tol=0.01, key=29)
    assert last["result"]["value"] == pytest.approx([alone.value], rel=1e-5)
