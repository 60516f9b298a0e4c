"""One core against two, in processes that are pinned to them."""

import os
import subprocess
import sys

import jaxmc
from experiments.bench.timing import least_seconds
from experiments.tables import print_header, print_row

_TOL = 2e-4
_TURNS = 2
"""The ways take turns, so that a slow spell of the machine falls on all."""
_WAYS = {
    "one core": (1, 1),
    "two cores, one device (the default)": (2, 1),
    "two cores, one device each": (2, 2),
}


def _seconds(cores: int, devices: int) -> float:
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    command = [sys.executable, "-m", __name__]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    pinned = f"import os, sys; os.sched_setaffinity(0, {chosen}); os.execv(sys.executable, {command})"
    return float(subprocess.check_output([sys.executable, "-c", pinned], env=environment))


def main() -> None:
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1:
        print_header(f"`polynomial` to {_TOL:g}, warm.", "Run on", "Seconds", "Speed")
        turns = [[_seconds(*way) for way in _WAYS.values()] for _ in range(_TURNS)]
        seconds = [min(column) for column in zip(*turns, strict=True)]
        for name, time in zip(_WAYS, seconds, strict=True):
            print_row(name, f"{time:.2f}", f"{seconds[0] / time:.2f}×")


if __name__ == "__main__":
    print(*least_seconds(lambda: jaxmc.solve(jaxmc.models.polynomial(), tol=_TOL, key=0), rounds=4))
