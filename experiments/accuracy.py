"""Is the error bar true? Solve problems with known answers from many seeds.

    python -m experiments.accuracy [--seeds 100] [--seconds S] [--group GROUP] [WORD ...]

runs the rows that hold every WORD. It fails if a solve does not converge, if an RMS error is above its
tolerance, or if fewer than 90% of the 95% intervals hold the truth. Each row is added to a file as it ends.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmc
from experiments.bench.targets import DIMENSIONS
from experiments.cases import CASES, Case
from experiments.problems import PROBLEMS, Problem
from experiments.tables import print_header, print_row

THE_PAPER = {"method": "iterated-mlmc", "sampler": "random", "extrapolate": False}
_FEWEST_SEEDS = 4
BURGERS = ("burgers 0.4", "burgers 0.5", "burgers 0.7")


class Score(NamedTuple):
    """Errors are in units of the tolerance. For an array, each figure is of the worst entry."""

    true_error: float
    claimed_error: float
    coverage: float
    converged: float


class Row(NamedTuple):
    group: str
    name: str
    options: dict[str, Any]
    tol: Any

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.options.items()) or "defaults"


def _entries(structure: Any, like: Any) -> np.ndarray:
    """One vector, with an entry for each of `like`'s."""
    if isinstance(like, dict) and not isinstance(structure, dict):
        structure = dict.fromkeys(like, structure)
    parts = jax.tree.map(lambda part, full: np.broadcast_to(part, np.shape(full)).ravel(), structure, like)
    return np.concatenate(jax.tree.leaves(parts))


def judge(solutions: list[jaxmc.Solution], truth: Any, tol: Any, rtol: Any = None, *, curve: bool) -> Score:
    """Score the values, or with `curve` the paths. A complex entry's miss is its distance from the truth."""
    exact = _entries(truth, truth)
    allowed = np.maximum(_entries(tol or 0.0, truth), _entries(rtol or 0.0, truth) * np.abs(exact))
    misses = np.abs([_entries(one.path if curve else one.value, truth) - exact for one in solutions])
    errors = np.array([_entries(one.path_error if curve else one.error, truth) for one in solutions])
    held = misses <= errors * np.array([[_bars(one)] for one in solutions])
    true, claimed = (float((np.sqrt(np.mean(e**2, 0)) / allowed).max()) for e in (misses, errors))
    return Score(true, claimed, float(held.mean(0).min()), float(np.mean([s.converged for s in solutions])))


def _bars(solution: jaxmc.Solution) -> float:
    """How many error bars the 95% interval reaches to each side."""
    low, high, error = (_entries(part, solution.value) for part in (*solution.interval(0.95), solution.error))
    widest = error.argmax()
    return (high - low).real[widest] / (2 * error[widest])


def _score(case: Case, seeds: Iterable[int], **options: Any) -> Score:
    solutions = [case.solve(seed, **options) for seed in seeds]
    if any(options.get("method", one.method) != one.method for one in solutions):
        raise RuntimeError("A solve did not use the method asked for.")
    asked = {"tol": case.tol} | case.question | options
    return judge(solutions, case.answer, asked["tol"], asked.get("rtol"), curve="times" in asked)


def score(problem: Problem, tol: float, seeds: int, **options: Any) -> Score:
    found = _score(problem.case(), range(seeds), tol=tol, **options)
    if found.converged < 1:
        raise RuntimeError("A solve did not converge.")
    return found


def _catalogue() -> Iterator[tuple[str, dict[str, Any], tuple[float, ...]]]:
    """A problem, the options of `solve`, and tolerances."""
    yield "kuramoto", {}, (3e-4, 3e-5)
    yield "polynomial", {}, (3e-3, 3e-4)
    yield from ((name, {}, (3e-3, 1e-3)) for name in BURGERS)
    others = {"oscillators": 3e-4, "aggregation": 1e-3, "double_well": 5e-3, "linear": 1e-3}
    yield from (
        (name, {}, (tol,)) for name, tol in (others | {"geometric": 1e-3, "cucker_smale": 1e-3}).items()
    )
    yield from ((name, {}, (tol,)) for name, tol in DIMENSIONS.items())


def _methods() -> Iterator[tuple[str, dict[str, Any], tuple[float, ...]]]:
    yield "kuramoto", {"method": "iterated-mlmc"}, (0.003, 0.001)
    yield "polynomial", {"method": "iterated-mlmc"}, (0.03, 0.01)
    yield "burgers at all three", {"method": "iterated-mlmc"}, (0.04, 0.02)
    yield "kuramoto", THE_PAPER | {"relaxation": 1.0}, (0.005,)
    for name, tol in {"kuramoto": 0.002, "polynomial": 0.005, "burgers 0.4": 0.005}.items():
        yield name, {"method": "coupled-mlmc"}, (tol,)
        yield name, {"sampler": "random"}, (tol,)
        yield name, {"method": "particles", "sampler": "random", "extrapolate": False}, (2 * tol,)
    for method in ("picard", "picard-growing"):
        yield "kuramoto", {"method": method}, (0.003,)
        yield "polynomial", {"method": method}, (0.03,)
        yield "burgers 0.4", {"method": method}, (0.04,)
    yield "burgers 0.4", {"grid": False}, (0.007,)
    yield "aggregation", {"grid": False}, (0.007,)
    yield "polynomial", {"tamed": True}, (0.001,)


def _options() -> Iterator[tuple[str, dict[str, Any], tuple[float, ...]]]:
    scalar = {"kuramoto": 1e-4, "polynomial": 1e-3, "burgers 0.4": 1e-3, "double_well": 5e-3, "stopped": 1e-2}
    for name, tol in scalar.items():
        yield name, {"scheme": "second-order"}, (tol,)
        yield name, {"sampler": "sorted"}, (5 * tol if name in ("kuramoto", "polynomial") else tol,)
    yield "burgers 0.4", {"scheme": "second-order", "sampler": "sorted"}, (2e-3,)
    yield "critical", {"scheme": "second-order", "sampler": "sorted"}, (1e-2,)
    yield from ((name, {"scheme": "second-order"}, (1e-3,)) for name in ("linear", "geometric", "bond"))
    for method in ("coupled-mlmc", "iterated-mlmc"):
        yield "polynomial", {"scheme": "second-order", "method": method}, (0.01,)
    yield from ((name, {"scheme": "euler"}, (1e-3,)) for name in ("kuramoto", "polynomial", "burgers 0.4"))


def rows() -> Iterator[Row]:
    for group, listed in {"catalogue": _catalogue(), "methods": _methods(), "options": _options()}.items():
        yield from (Row(group, name, options, tol) for name, options, tols in listed for tol in tols)
    yield from (Row(case.group, name, {}, case.tol) for name, case in CASES.items())


def _run(row: Row, seeds: range, seconds: float) -> dict[str, Any]:
    """The row's record. One row's failure does not stop the others."""
    case = CASES[row.name] if row.name in CASES else PROBLEMS[row.name]().case()
    start, record, used = time.perf_counter(), row._asdict(), []

    def in_time() -> Iterator[int]:
        for seed in seeds:
            if len(used) < _FEWEST_SEEDS or time.perf_counter() - start < seconds:
                used.append(seed)
                yield seed

    try:
        found = _score(case, in_time(), tol=row.tol, **row.options)
    except Exception as error:
        print_row(row.name, row.label, row.tol, f"{type(error).__name__}: {error}", *[""] * 5)
        return record | {"passed": False, "failure": repr(error)}
    seconds = (time.perf_counter() - start) / len(used)
    errors = (f"{error:.2f}" for error in (found.true_error, found.claimed_error))
    shares = (f"{share:.0%}" for share in (found.coverage, found.converged))
    tol = row.tol or f"rtol={case.question['rtol']}"
    print_row(row.name, row.label, tol, len(used), *errors, *shares, f"{seconds:.2g}")
    passed = found.true_error <= 1 and found.coverage >= 0.9 and found.converged == 1
    return record | found._asdict() | {"seeds": used, "passed": passed, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=np.inf, help="begin no seed of a row after this")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--group", action="append", choices=list(dict.fromkeys(r.group for r in rows())))
    parser.add_argument("--out", type=Path, default=Path("results/accuracy.jsonl"))
    parser.add_argument("words", nargs="*", metavar="WORD")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    chosen = [
        row
        for row in rows()
        if row.group in (arguments.group or [row.group])
        and all(word in f"{row.name} {row.label}" for word in arguments.words)
    ]
    if not chosen or not seeds:
        parser.error("that leaves nothing to run")
    names = ("Problem", "Options", "tol", "Seeds", "RMS error / tol", "Claimed / tol", "Coverage")
    print_header("Errors against answers found without particles.", *names, "Converged", "Seconds each")
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    failed = []
    for row in chosen:
        record = _run(row, seeds, arguments.seconds)
        with arguments.out.open("a", encoding="utf-8") as file:
            print(json.dumps(record), file=file)
        failed += [] if record["passed"] else [f"{row.name} ({row.label})"]
    sys.exit(f"Failed: {'; '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
