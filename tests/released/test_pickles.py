"""Results that users pickled with release 0.2.0, whose modules have moved since."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxmc
from tests.released.pickles.make import facts

HERE = Path(__file__).with_name("pickles")


@pytest.fixture
def found():
    return {path.stem: pickle.loads(path.read_bytes()) for path in HERE.glob("*.pickle")}


def test_they_say_what_they_said(found):
    then, now = json.loads((HERE / "expected.json").read_text("utf-8")), facts(found)
    # A plan has gained fields at its end.
    assert now["plan"].pop(0).startswith(then["plan"].pop(0).removesuffix(")"))
    assert now == then
    assert facts(pickle.loads(pickle.dumps(found))) == facts(found)


def test_they_can_be_saved_and_the_plan_runs(found, tmp_path):
    for name in ("solution", "law"):
        found[name].save(tmp_path / "saved.json")
        assert str(jaxmc.load(tmp_path / "saved.json")) == str(found[name])
    run = jaxmc.simulate(jaxmc.models.burgers(), lambda x: x, found["solution"].plan, 0)
    assert np.isfinite(run.value)


def test_one_opens_before_anything_is_imported():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).finest_steps)"
    printed = subprocess.check_output([sys.executable, "-c", script, HERE / "plan.pickle"], text=True)
    assert int(printed) == json.loads((HERE / "expected.json").read_text("utf-8"))["plan"][1]
