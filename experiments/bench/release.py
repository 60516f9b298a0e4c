"""This checkout against another revision of jaxmc, row by row, each in a process of its own."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from experiments.bench.targets import SCALAR
from experiments.cases import CASES
from experiments.tables import print_header, print_row

ROOT = Path(__file__).parents[2]
Worker = Callable[..., dict[str, Any]]

_SECONDS = 40
"""The `max_seconds` of a long problem."""
_TURN_SECONDS = 10
"""Seconds for which a short problem is repeated. In less, one garbage collection can move a ratio."""
_MULTILEVEL = {"kuramoto": 3e-4, "burgers": 3e-3, "aggregation": 3e-3, "polynomial": 1e-3}


@contextlib.contextmanager
def _worker(tree: Path) -> Iterator[Worker]:
    """It takes jaxmc from `tree`, and the experiments from here."""
    command = [sys.executable, "-m", "experiments.bench.worker"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tree, env=os.environ | {"PYTHONPATH": str(ROOT)}, **pipes) as process:

        def reply() -> Any:
            if not (line := process.stdout.readline()):
                raise RuntimeError(f"The process for {tree} ended.")
            return json.loads(line)

        def ask(**request: Any) -> dict[str, Any]:
            print(json.dumps(request), file=process.stdin, flush=True)
            return reply()

        if not Path(found := reply()).samefile(tree / "jaxmc" / "__init__.py"):
            raise RuntimeError(f"The process for {tree} imported {found}.")
        yield ask


@contextlib.contextmanager
def _workers(revision: str) -> Iterator[tuple[Worker, Worker]]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "jaxmc"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with _worker(Path(folder)) as then, _worker(ROOT) as now:
            yield then, now


def _compare(workers: tuple[Worker, Worker], seconds: float, name: str, tol: float, **options: Any) -> float:
    """Print a row, and return the gain. The two take turns for `seconds`, so a slow spell falls on both."""
    label = ", ".join([f"`{name}`", f"{tol:g}", *([f"`{options['method']}`"] if "method" in options else [])])

    def turn() -> list[dict[str, Any]]:
        return [ask(name=name, tol=tol, **options) for ask in workers]

    rounds = [turn()]
    if any("failure" in one for one in rounds[0]):
        print_row(label, *(cell for one in rounds[0] for cell in (one.get("failure", "solved"), "")), "")
        return 0.0
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        rounds.append(turn())
    then, now = (
        side[0] | {"seconds": statistics.mean(one["seconds"] for one in side)}
        for side in zip(*rounds, strict=True)
    )
    cells = [
        cell
        for one in (then, now)
        for cell in (f"{one['seconds']:.3g}" + "‡" * (not one["converged"]), f"{one['miss'] / tol:.2f}")
    ]
    gain = then["seconds"] / now["seconds"]
    print_row(label, *cells, f"{gain:.2f}×" + "‡" * (not (then["converged"] and now["converged"])))
    return gain if now["converged"] else 0.0


def _print_header(title: str, revision: str) -> None:
    names = (f"{revision}, s", "Miss / tol", "Now, s", "Miss / tol", "Speed")
    print_header(
        f"{title} Warm. ‡ did not converge, so the time is that of giving up.", "Problem, tol", *names
    )


def short(revision: str) -> None:
    with _workers(revision) as workers:
        _print_header("The short problems, by the default and the multilevel methods.", revision)
        for name, tol in SCALAR.items():
            _compare(workers, _TURN_SECONDS, name, tol)
        for name, tol in _MULTILEVEL.items():
            for method in ("auto", "coupled-mlmc", "iterated-mlmc"):
                _compare(workers, _TURN_SECONDS, name, tol, method=method)


def long(revision: str) -> None:
    names = ["bond", *(name for name, case in CASES.items() if case.group == "slow")]
    with _workers(revision) as workers:
        _print_header(f"The long problems, with at most {_SECONDS} s each.", revision)
        gains = [_compare(workers, 0, name, CASES[name].tol, max_seconds=_SECONDS) for name in names]
    print(f"\nThe median speed is {statistics.median(gains):.1f}× and the least {min(gains):.1f}×.")
    print("A problem that fails, or does not converge now, counts as 0×.")
