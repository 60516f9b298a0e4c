"""The first call in a new process, against a plain scan's compilation; and the call after an edit."""

import dataclasses
import json
import os
import subprocess
import sys

import jax

import jaxmc
from experiments.bench.targets import SCALAR, case
from experiments.bench.timing import timed
from experiments.peers import with_scan
from experiments.peers.sizes import ideal
from experiments.tables import print_header, print_row


def _solves(name: str) -> list[float]:
    model = case(name).model()

    def edited(number: float) -> jaxmc.Model:
        return model.replace(drift=lambda t, x, m, p: number * model.drift(t, x, m, p))

    return [timed(jaxmc.solve, edited(n), tol=SCALAR[name], key=0, progress=False)[0] for n in (0.999, 1.001)]


def _scan(name: str) -> list[float]:
    """The first run less the second, of a short scan: its compilation does not depend on the length."""
    sizes = dataclasses.replace(ideal(name, 10 * SCALAR[name]), steps=4)
    first, second = (timed(with_scan.run, name, sizes, 0)[0] for _ in range(2))
    return [first - second]


def _in_a_new_process(*arguments: str) -> list[float]:
    environment = os.environ | {"JAXMC_NO_CACHE": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output([sys.executable, "-m", __name__, *arguments], env=environment))


def main() -> None:
    names = ("Plain scan's compile, s", "First `solve`, s", "Over the scan", "One number edited, s")
    print_header("In a new process with no cache.", "Problem, tol", *names, "Over the first")
    for name, tol in SCALAR.items():
        (scan,), (first, again) = _in_a_new_process("scan", name), _in_a_new_process("solve", name)
        print_row(
            f"`{name}`, {tol:g}", *(f"{n:.2f}" for n in (scan, first, first / scan, again, again / first))
        )


if __name__ == "__main__":
    jax.devices()  # Neither side pays for starting the backend.
    print(json.dumps({"scan": _scan, "solve": _solves}[sys.argv[1]](sys.argv[2])))
