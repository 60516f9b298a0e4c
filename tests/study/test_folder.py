import json
import math
from pathlib import Path

import pytest

from jaxmc import ModelError
from jaxmc._study.folder import Folder
from jaxmc._study.record import Record

SAMPLE = Path(__file__).with_name("cell-format-1.json").read_bytes()


@pytest.fixture
def folder(tmp_path):
    with Folder(tmp_path).locked():
        yield Folder(tmp_path)


def test_the_stored_format_is_stable(folder):
    record = Record.model_validate_json(SAMPLE)
    assert (record.model, record.status) == ("kuramoto", "converged")
    assert record.result.value[0] == pytest.approx(1.5168, abs=3 * record.arguments["tol"])
    folder.store(record)
    assert json.loads((folder.path / "cells" / f"{record.fingerprint}.json").read_bytes()) == json.loads(
        SAMPLE
    )


def test_an_infinite_error_survives(folder):
    record = Record.model_validate_json(SAMPLE)
    folder.store(record.model_copy(update={"result": record.result.model_copy(update={"error": [math.inf]})}))
    assert folder.load(record.fingerprint).result.error == [math.inf]


@pytest.mark.parametrize(
    "data",
    [
        *(b"", b"\0\xff", b"[]", SAMPLE[:300]),
        SAMPLE.replace(b'"format": 1', b'"format": 2'),
        SAMPLE.replace(b'"fingerprint": "', b'"fingerprint": "0'),
    ],
    ids=["empty", "binary", "list", "truncated", "newer", "renamed"],
)
def test_a_damaged_or_foreign_cell_is_not_used(folder, data):
    fingerprint = json.loads(SAMPLE)["fingerprint"]
    (folder.path / "cells" / f"{fingerprint}.json").write_bytes(data)
    assert folder.load(fingerprint) is None


def test_a_killed_runs_partial_files_are_cleared(tmp_path):
    (tmp_path / "cells").mkdir()
    (leftover := tmp_path / "cells" / ".jaxmc-0.partial").touch()
    with Folder(tmp_path).locked():
        assert not leftover.exists()


def test_a_file_in_the_folders_place_is_bad_input(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(ModelError, match="Choose another --out"), Folder(tmp_path / "out").locked():
        pass
