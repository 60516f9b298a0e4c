"""Does the error bar hold where coarse runs agree and are all wrong?

Each case is solved, and its worst entry is printed. The study fails if any is more than 5 of its own error
bars from the truth, converged or not, if a converged density is 10% off, or if a solve raises an error.
"""

import argparse
import sys
import time
import warnings
from typing import Any

import numpy as np

import jaxmc
from experiments.cases import HIDDEN, Case
from experiments.cases.case import LawCase
from experiments.scoring import WORST_MISS, error_bars
from experiments.tables import print_header, print_row

_DENSITY_MISS = 0.1
"""A density has no error bar. A converged one may be off by this share, which a plot would barely show."""


def _report(name: str, case: Case, key: int, **options: Any) -> tuple[bool, bool]:
    """Print a row. Return whether the solve converged, and whether its error bar held."""
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=jaxmc.ConvergenceWarning):
            found = case.solve(key, **options)
    except (jaxmc.ModelError, jaxmc.SolveError) as failure:
        found, figures, notes = None, [""] * 4, [f"{type(failure).__name__}: {failure}"]
    seconds = f"{time.perf_counter() - wall:.1f}", f"{time.process_time() - cpu:.1f}"
    if found is None:
        print_row(name, key, case.tol, *figures, "raised", *seconds, "", *notes)
        return False, False
    entries = np.broadcast_arrays(*case.compare(found))
    bars = error_bars(*entries)
    value, error, truth = (part.flat[bars.argmax()] for part in entries)
    notes, held = list(found.notes), bars.max() <= WORST_MISS
    if isinstance(case, LawCase):
        density, exact = found.density(case.density_at), case.answer.pdf(case.density_at)
        notes.append(f"The density at {case.density_at} is {density:.4g}, and truly {exact:.4g}.")
        held &= not found.converged or abs(density / exact - 1) <= _DENSITY_MISS
    figures = [f"{value:.6g}", f"{error:.2g}", f"{truth:.6g}", f"{bars.max():.1f}"]
    converged = "yes" if found.converged else "no"
    print_row(name, key, case.tol, *figures, converged, *seconds, f"{found.cost:.2g}", " ".join(notes))
    return found.converged, held


def main() -> None:
    groups = dict.fromkeys(case.group for case in HIDDEN.values())
    parser = argparse.ArgumentParser(
        "python -m experiments.hidden_errors",
        description=__doc__,
        epilog=f"Groups: {', '.join(groups)}. Cases: {', '.join(HIDDEN)}.",
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="a case or a group; by default, all")
    parser.add_argument("--seeds", type=int, default=1, help="how many keys to solve each case with")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--max-seconds", type=float, help="for each solve; 30 if there is no --max-cost")
    parser.add_argument("--max-cost", type=float)
    parser.add_argument("--method", default="auto")
    options = vars(parser.parse_args())
    names, first = set(options.pop("names")), options.pop("first_seed")
    keys = range(first, first + options.pop("seeds"))
    if unknown := names - {*HIDDEN, *groups}:
        parser.error(f"there is no case or group {unknown.pop()!r}; --help lists them")
    if options["max_seconds"] is None and options["max_cost"] is None:
        options["max_seconds"] = 30.0

    columns = ("Case", "Key", "tol", "Value", "Error", "Truth", "Miss, in error bars", "Converged")
    print_header(f"Hidden errors, with {options}.", *columns, "Seconds", "CPU seconds", "Cost", "Notes")
    results = [
        (name, *_report(name, case, key, **options))
        for name, case in HIDDEN.items()
        if not names or names & {name, case.group}
        for key in keys
    ]
    solved = sum(converged and held for _, converged, held in results)
    failed = [name for name, _, held in results if not held]
    print(f"\nOf {len(results)} solves, {solved} converged to the truth and {len(failed)} failed.")
    sys.exit(f"Failed: {', '.join(dict.fromkeys(failed))}." if failed else 0)


if __name__ == "__main__":
    main()
