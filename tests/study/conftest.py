import sys

import pytest

from jaxmc._study.grid import list_cells
from jaxmc._study.reading import read_study

MODEL = """\
import jaxmc

def make(rate=1.0):
    print("making the model")
    return jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y),
        drift=lambda t, x, m, p: p["rate"] * (m - x),
        diffusion=lambda t, x, m, p: 0.5,
        initial=1.0,
        horizon=1.0,
        params={"rate": rate},
    )
"""


@pytest.fixture(autouse=True)
def _own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def write_study(tmp_path):
    """Writes a study beside `mine.py`, whose function `make` gives a model with E X = 1."""
    (tmp_path / "mine.py").write_text(MODEL)

    def write(text):
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return tmp_path / "study.toml"

    return write


@pytest.fixture
def cells_of(write_study):
    return lambda text: list_cells(read_study(write_study(text)))
