"""Is the error bar true? Solve problems with known answers from many seeds.

    python -m experiments.accuracy [--seeds 100] [WORD ...]

runs the rows that hold every WORD. It fails if an RMS error is above its tolerance, or if fewer than
90% of the 95% intervals hold the truth.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxmc
from experiments.problems import PROBLEMS, Problem
from experiments.tables import print_header, print_row

THE_PAPER = {"method": "iterated-mlmc", "sampler": "random", "extrapolate": False}
BURGERS = ("burgers 0.4", "burgers 0.5", "burgers 0.7")


class Score(NamedTuple):
    """Errors are in units of the tolerance. For an array, each figure is of the worst entry."""

    true_error: float
    claimed_error: float
    coverage: float


def score(problem: Problem, tol: float, seeds: int, **options: Any) -> Score:
    solutions = [
        jaxmc.solve(problem.model, tol=tol, key=seed, progress=False, **options) for seed in range(seeds)
    ]
    if not all(one.converged and options.get("method", one.method) == one.method for one in solutions):
        raise RuntimeError("A solve did not converge by the method asked for.")
    misses = np.array([one.value - problem.truth for one in solutions])
    low, high = np.moveaxis([one.interval(0.95) for one in solutions], 1, 0)
    true, claimed = (np.sqrt(np.mean(np.square(e), 0)).max() for e in (misses, [s.error for s in solutions]))
    return Score(true / tol, claimed / tol, ((low <= problem.truth) & (problem.truth <= high)).mean(0).min())


def rows() -> Iterator[tuple[str, dict[str, Any], tuple[float, ...]]]:
    """A problem, the options of `solve`, and tolerances."""
    yield "kuramoto", {}, (3e-4, 3e-5)
    yield "polynomial", {}, (3e-3, 3e-4)
    yield from ((name, {}, (3e-3, 1e-3)) for name in BURGERS)
    others = {"oscillators": 3e-4, "aggregation": 1e-3, "double_well": 5e-3, "linear": 1e-3}
    yield from (
        (name, {}, (tol,)) for name, tol in (others | {"geometric": 1e-3, "cucker_smale": 1e-3}).items()
    )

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


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("words", nargs="*", metavar="WORD")
    arguments = parser.parse_args()
    names = ("Problem", "Options", "tol", "RMS error / tol", "Claimed / tol", "Coverage")
    print_header(f"{arguments.seeds} seeds for each row.", *names)
    failed = False
    for name, options, tolerances in rows():
        label = ", ".join(f"{key}={value}" for key, value in options.items()) or "defaults"
        for tol in tolerances if all(word in f"{name} {label}" for word in arguments.words) else ():
            true, claimed, coverage = score(PROBLEMS[name](), tol, arguments.seeds, **options)
            print_row(name, label, f"{tol:.2g}", f"{true:.2f}", f"{claimed:.2f}", f"{coverage:.0%}")
            failed |= true > 1 or coverage < 0.9
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
