"""What users have from release 0.1.0. That release made or ran every other file in this folder."""

import ast
import csv
import json
import runpy
import shutil
from pathlib import Path

import jax
import pytest

from jaxmc._study.runner import rebuild, run_study
from tests.saved import assert_opens_whole
from tests.test_surface import surface

pytestmark = pytest.mark.as_users

HERE = Path(__file__).parent


def slots(line):
    """The names that may be given by position, and every name's default, which is None if there is none."""
    taken = ast.parse(f"def f{line[line.index('(') :]}: pass").body[0].args
    defaults = [None] * (len(taken.args) - len(taken.defaults)) + taken.defaults + taken.kw_defaults
    named = zip(taken.args + taken.kwonlyargs, defaults, strict=True)
    return [one.arg for one in taken.args], {one.arg: given and ast.unparse(given) for one, given in named}


def test_each_name_and_flag_takes_what_it_took():
    def head(line):
        return line.partition("(")[0].partition(" --")[0]

    lines = {head(line): line for line in surface()}
    for was in (HERE / "surface.txt").read_text("utf-8").splitlines():
        now = lines[head(was)]
        if "(" not in was:
            assert set(was.split()) <= set(now.split())
            continue
        (order, defaults), (new_order, new_defaults) = slots(was), slots(now)
        assert new_order[: len(order)] == order, now
        assert defaults.keys() <= new_defaults.keys(), now
        assert all(new_defaults[name] == given for name, given in defaults.items() if given), now
        assert all(new_defaults[name] for name in new_defaults.keys() - defaults.keys()), now


def test_a_program_runs_as_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        runpy.run_path(str(HERE / "program.py"))["main"]()


def test_a_solution_on_a_grid_opens_whole(tmp_path):
    assert assert_opens_whole(HERE / "solution.json", tmp_path).value.shape == (2,)


def test_a_studys_folder_is_reported_and_then_computed_again(tmp_path, capsys, monkeypatch):
    def values():
        rows = csv.DictReader((tmp_path / "results.csv").read_text("utf-8").splitlines())
        return sorted(float(row["value"]) for row in rows)

    monkeypatch.syspath_prepend(HERE)
    cells = Path(shutil.copytree(HERE / "cells", tmp_path / "cells")).glob("*.json")
    stored = sorted(value for cell in cells for value in json.loads(cell.read_text())["result"]["value"])
    rebuild(tmp_path)
    assert values() == stored
    assert run_study(HERE / "study.toml", tmp_path).succeeded
    assert "2 cells will be computed again" in capsys.readouterr().err
    assert values() == pytest.approx(stored, abs=4 * 2**0.5 * 0.01)
