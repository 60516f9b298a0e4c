import errno
import json
import math
from pathlib import Path

import pytest

from jaxmc import ModelError
from jaxmc._study import lock
from jaxmc._study.folder import Folder
from jaxmc._study.record import FORMAT, Record

SAMPLE = Path(__file__).with_name("cell-format-1.json").read_bytes()


@pytest.fixture
def folder(tmp_path):
    with Folder(tmp_path).locked():
        yield Folder(tmp_path)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_the_stored_format_is_stable(folder, version):
    sample = Path(__file__).with_name(f"cell-format-{version}.json").read_bytes()
    record = Record.model_validate_json(sample)
    assert (record.format, record.model, record.status) == (version, "kuramoto", "converged")
    assert record.result.value[0] == pytest.approx(1.5168, abs=3 * record.arguments["tol"])
    folder.store(record)
    assert json.loads((folder.cells / f"{record.fingerprint}.json").read_bytes()) == json.loads(sample)


def test_the_index_format_is_stable(folder):
    sample = Path(__file__).with_name("index-format-1.json").read_bytes()
    (folder.cells / "study.index").write_bytes(sample)
    assert folder.read_index().model_dump() == json.loads(sample)


def test_an_infinite_error_survives(folder):
    record = Record.model_validate_json(SAMPLE)
    folder.store(record.model_copy(update={"result": record.result.model_copy(update={"error": [math.inf]})}))
    assert folder.read()[record.fingerprint].result.error == [math.inf]


@pytest.mark.parametrize(
    "data",
    [
        *(b"", b"\0\xff", b"[]", SAMPLE[:300]),
        SAMPLE.replace(b'"format": 1', b'"format": 99'),
        SAMPLE.replace(b'"fingerprint": "', b'"fingerprint": "0'),
    ],
    ids=["empty", "binary", "list", "truncated", "newer", "renamed"],
)
def test_a_damaged_or_foreign_cell_is_not_used(folder, data, capsys):
    fingerprint = json.loads(SAMPLE)["fingerprint"]
    (folder.path / "cells" / f"{fingerprint}.json").write_bytes(data)
    assert folder.read() == {}
    assert "Ignoring 1 of the files" in capsys.readouterr().err


def test_a_killed_runs_partial_files_are_cleared(tmp_path):
    (tmp_path / "cells").mkdir()
    (leftover := tmp_path / "cells" / ".jaxmc-0.partial").touch()
    with Folder(tmp_path).locked():
        assert not leftover.exists()


def test_a_file_in_the_folders_place_is_bad_input(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(ModelError, match="Choose another --out"), Folder(tmp_path / "out").locked():
        pass


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_live_run_holds_the_folder_and_a_killed_one_does_not(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with monkeypatch.context() as patch:
        patch.setattr(lock, "_BEAT_SECONDS", 0.01)
        patch.setattr(lock, "_BEATS_MISSED", 10_000)
        with (
            Folder(tmp_path).locked(),
            pytest.raises(OSError, match="Another run"),
            Folder(tmp_path).locked(),
        ):
            pass
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.01)
    for name in (".lock", ".lease"):
        (tmp_path / "cells" / name).write_text("4711\nanother-node\n")
    with Folder(tmp_path).locked():
        assert (tmp_path / "cells" / ".lease").exists()
    assert not (tmp_path / "cells" / ".lease").exists()
