"""The command as a whole process, against a plain script of equal accuracy."""

import os
import statistics
import subprocess
import sys
import tempfile

from experiments.bench.timing import timed
from experiments.tables import print_header, print_row

_SCRIPT = ["-m", "experiments.peers.plain_script"]
_COMMAND = ["-m", "jaxmc", "solve", "kuramoto", "--tol", "1e-3"]


def _round() -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAXMC_CACHE_DIR": cache}
        return [
            timed(subprocess.check_output, [sys.executable, *arguments], env=environment)[0]
            for arguments in (_SCRIPT, _COMMAND, _COMMAND)
        ]


def main() -> None:
    seconds = [statistics.median(column) for column in zip(*(_round() for _ in range(3)), strict=True)]
    print_header("Whole processes: the median of three.", "Process", "Seconds", "Over the script")
    names = ("plain `lax.scan` script", "`jaxmc solve kuramoto --tol 1e-3`, empty cache", "the same again")
    for name, time in zip(names, seconds, strict=True):
        print_row(name, f"{time:.2f}", f"{time / seconds[0]:.2f}")
