"""Opening a saved result."""

import os
from pathlib import Path

from jaxmc._api.law import Law
from jaxmc._api.solution import Solution


def load(path: str | os.PathLike[str]) -> Solution | Law:
    """The solution or the law that `save` wrote. It needs no model code, and runs none."""
    from jaxmc._io.files.result_file import read_result

    fields = read_result(Path(path))
    return Law(**fields) if "_curves" in fields else Solution(**fields)
