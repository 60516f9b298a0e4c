"""Folders that an earlier release wrote."""

import csv
import os
from pathlib import Path

import pytest

from jaxmc._study.folder import Folder
from jaxmc._study.record import Record
from jaxmc._study.runner import rebuild
from jaxmc._study.stored import repeats

OLD = Record.model_validate_json(Path(__file__).with_name("cell-format-1.json").read_bytes())
STUDY = """
methods = "iterated-mlmc"
tolerances = 0.02
seeds = 2
sampler = "random"
extrapolate = false
grid = false
models = "kuramoto"
"""


def test_cells_of_the_first_release_are_reported_and_versions_of_a_model_stay_apart(tmp_path):
    folder = Folder(tmp_path)
    folder.cells.mkdir()
    for time, (noise, seed, value) in enumerate([(1, 0, 1.0), (1, 1, 2.0), (2, 0, 3.0), (1, 0, 4.0)]):
        result = OLD.result.model_copy(update={"value": [value], "steps": [4]})
        asked = {"parameters": {"noise": noise}, "arguments": OLD.arguments | {"key": seed}}
        folder.store(OLD.model_copy(update=asked | {"fingerprint": f"{9 - time}", "result": result}))
        os.utime(folder.cells / f"{9 - time}.json", (time, time))
    rebuild(tmp_path)
    rows = csv.DictReader((tmp_path / "results.csv").read_text("utf-8").splitlines())
    assert [(row["model"], row["param_noise"], row["seed"], row["value"]) for row in rows] == [
        ("kuramoto", "1", "0", "4.0"),
        ("kuramoto", "2", "0", "3.0"),
        ("kuramoto (earlier)", "1", "0", "1.0"),
        ("kuramoto (earlier)", "1", "1", "2.0"),
    ]
    assert (tmp_path / "figures" / "kuramoto-by-noise-sweep.png").exists()


@pytest.mark.parametrize(
    ("part", "value", "reason"),
    [
        ("jaxmc", "0.0.1", "jaxmc was 0.0.1 and is now"),
        ("jax", "0.4.0", "JAX was 0.4.0"),
        ("precision", "float64", "the precision was float64 and is now float32"),
        ("software", "other", "numerical code"),
        ("model", "other", "what the model computes"),
    ],
)
def test_a_cell_that_must_run_again_is_given_its_reason(cells_of, part, value, reason):
    cells = cells_of(STUDY)
    environment = OLD.environment.current().model_copy(update={part: value})
    digests = cells[1].series.variant.recipe.digests | {part: value}
    record = OLD.model_copy(update={"environment": environment, "digests": digests})
    ((said, again),) = repeats({record.fingerprint: record}, cells).items()
    assert reason in said
    assert again == [cells[1]]
