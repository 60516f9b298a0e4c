import inspect
import re
from pathlib import Path

import pytest

from jaxmc import ModelError
from jaxmc._api.solve import solve
from jaxmc._study.grid import list_cells
from jaxmc._study.reading import read_study
from jaxmc._study.schema import OPTIONS

ROOT = Path(__file__).parents[2]
VALID = 'title = "σ"\ntolerances = [0.1]\n\n[[models]]\nmodel = "kuramoto"\n\n[[models]]\nmodel = "burgers"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tolerence = 1\n" + VALID, "line 1, tolerence: Unknown key 'tolerence'. Did you mean 'tolerances'"),
        ("tols = 1\n" + VALID, "Did you mean 'tolerances'"),
        (VALID + "params.a = 1", "Did you mean 'parameters'"),
        (VALID + "refrence = 1", "line 9, model 2, refrence: .*Did you mean 'reference'"),
        (VALID.replace("[[models]]", "[[model]]"), "line 4, model: .*Did you mean 'models'"),
        (VALID + 'methods = ["picard", "partcles"]', "line 9, model 2, methods: .*Did you mean 'particles'"),
        (VALID + "seeds = { pickard = 2 }", "line 9, model 2, seeds: .*Did you mean 'picard'"),
        (
            VALID + "[models.tolerances]\nauto = 1\npicard = -1",
            "line 11, model 2, tolerances.picard: .*than 0",
        ),
        (VALID + 'sampler = "sobel"', "Did you mean 'sobol'"),
        (VALID + "tolerances = nan", "finite"),
        (VALID + 'tolerances = "0.1"', "should be a valid number, not '0.1'"),
        (VALID + "tolerances = []", "list is empty"),
        (VALID + "tolerances = [0.1, 1e-1]", "0.1 is listed twice"),
        (VALID + "seeds = 0", "count of seeds"),
        (VALID + "seeds = [1.5]", "valid integer"),
        (VALID + "relaxation = 2", "at most 1"),
        (VALID + 'grid = "no"', "valid boolean"),
        (VALID + "parameters = 3", "should be a table"),
        (VALID + "parameters.noise = 2024-01-01", "parameters.noise: Give a finite number"),
        (VALID + "parameters.noise = 1\nsweep.noise = [1, 2]", "line 10, .*also in parameters"),
        (VALID + 'reference = "1.5"', "must be a real number"),
        (VALID + "[[models]]\nseeds = 2", "line 9, model 3, model: This is required"),
        ("", "models: This is required"),
        (
            'methods = "picard"\ntolerances.auto = 1\nmodels = "burgers"',
            "no tolerance for the method 'picard'",
        ),
        ("seeds = ", "not valid TOML"),
        ('models = "C:\\Users\\mine.py"', "line 1.*'single quotes'"),
        ("title = “A”", "word processors"),
    ],
)
def test_a_fault_gets_its_place_and_fix(write_study, text, message):
    with pytest.raises(ModelError, match=message):
        read_study(write_study(text))


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ("seeds = 1_000_000_000_000", "count of seeds from 1 to 100,000"),
        ("seeds = 60_000\ngrid = [true, false]", "120,001 cells; the limit is 100,000"),
        ("\n".join(f"sweep.p{n} = {list(range(10))}" for n in range(400)), r"about 10\^400 cells"),
        ("\n".join(f"sweep.p{n} = {list(range(30))}" for n in range(3)), "27,001 sets of parameters"),
    ],
    ids=["seeds", "cells", "astronomical", "parameters"],
)
def test_an_absurd_grid_is_refused_without_being_listed(write_study, tail, message):
    with pytest.raises(ModelError, match=message):
        read_study(write_study(VALID + tail))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_from_windows_editors_read_the_same(write_study, encoding):
    clean = read_study(write_study(VALID))
    clean.path.write_text(VALID, encoding=encoding, newline="\r\n")
    assert read_study(clean.path) == clean


def test_the_defaults_are_those_of_solve():
    defaults = {name: inspect.signature(solve).parameters[name].default for name in OPTIONS}
    assert defaults == OPTIONS


@pytest.mark.parametrize("path", sorted(ROOT.glob("experiments/*.toml")), ids=lambda path: path.name)
def test_the_projects_studies_are_valid(path):
    assert list_cells(read_study(path))


def test_the_manuals_studies_are_valid(cells_of):
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/studies.md").read_text("utf-8"), re.DOTALL)
    assert [len(cells_of(example)) for example in examples] == [48, 12]
