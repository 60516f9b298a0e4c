"""Is the error bar true on models that nobody tuned the solver for?

Each model is solved once, to between 0.3% and 2% of its observable's standard deviation, within a budget
of 2e8 particle steps. The study passes if at least 90% converge and if, among those, at least 93% of the
95% intervals hold the answer and none is more than 5 of its own error bars away.
"""

import argparse
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

import jaxmc
from experiments.fokker_planck import Reference
from experiments.random_models.members import MEMBERS, Member, store_references, stored_references
from experiments.tables import print_header, print_row

BUDGET = 2e8
REFERENCE_SHARE = 0.02
"""The largest error of a reference, as a share of the tolerance."""


class Outcome(NamedTuple):
    """`bars` is the miss in units of the solution's own error."""

    converged: bool
    covered: bool
    bars: float
    details: str


def attempt(member: Member, reference: Reference, seed: int, **options: object) -> Outcome:
    tol, key = member.precision * reference.spread, seed * len(MEMBERS) + MEMBERS.index(member)
    details = f"{member.name}: key={key}, tol={tol:.3g}, {member.numbers}\n    "
    try:
        with warnings.catch_warnings(action="ignore", category=jaxmc.ConvergenceWarning):
            found = jaxmc.solve(member.model(), tol=tol, key=key, progress=False, **options)
    except (jaxmc.ModelError, jaxmc.SolveError) as error:
        return Outcome(False, False, np.inf, f"{details}{type(error).__name__}: {error}")
    miss, (low, high) = found.value - reference.mean, found.interval(0.95)
    sources = ", ".join(f"{name} {part / tol:.2f}" for name, part in found.error_sources.items())
    details += (
        f"{found.value:.6g} ± {found.error:.2g} for {reference.mean:.6g} ± {reference.error:.1g}: "
        f"{miss / found.error:+.1f} error bars, {miss / tol:+.2f} tol. In tol: {sources}\n    "
        f"{found.replicates} × {found.plan}, cost {found.cost:.2g}. {' '.join(found.notes)}"
    )
    return Outcome(found.converged, low <= reference.mean <= high, abs(miss) / found.error, details)


def figures(outcomes: list[Outcome]) -> tuple[float, float, float]:
    """The share that converged; and among those, the coverage and the worst miss in error bars."""
    done = [one for one in outcomes if one.converged]
    worst = np.max([one.bars for one in done], initial=0)
    return len(done) / len(outcomes), sum(one.covered for one in done) / max(len(done), 1), worst


def passes(outcomes: list[Outcome]) -> bool:
    converged, coverage, worst = figures(outcomes)
    return bool(converged >= 0.9 and coverage >= 0.93 and worst <= 5)


def _print_figures(name: str, outcomes: list[Outcome], since: float) -> None:
    converged, coverage, worst = figures(outcomes)
    seconds = f"{time.perf_counter() - since:.0f}"
    print_row(name, len(outcomes), f"{converged:.1%}", f"{coverage:.1%}", f"{worst:.1f}", seconds)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.random_models", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a family, or a model such as herd/3")
    parser.add_argument("--seed", type=int, default=0, help="other keys, on the same models")
    parser.add_argument("--budget", dest="max_cost", type=float, default=BUDGET)
    parser.add_argument("--scheme", default=argparse.SUPPRESS)
    parser.add_argument("--sampler", default=argparse.SUPPRESS)
    parser.add_argument("--recompute", action="store_true", help="store new references, and solve nothing")
    options = vars(parser.parse_args())
    names, recompute = set(options.pop("names")), options.pop("recompute")
    if unknown := names - {name for one in MEMBERS for name in (one.name, one.family)}:
        parser.error(f"there is no family or model {unknown.pop()!r}")
    members = [one for one in MEMBERS if not names or names & {one.name, one.family}]
    references = {} if recompute and not names else stored_references()
    if recompute:
        store_references(references := references | {one.name: one.compute_reference() for one in members})
    for one in members:
        if not references[one.name].error <= REFERENCE_SHARE * one.precision * references[one.name].spread:
            sys.exit(f"The reference of {one.name} is too coarse: {references[one.name]}.")
    if recompute:
        return

    columns = ("Family", "Models", "Converged", "Coverage", "Worst miss, in error bars", "Seconds")
    print_header(f"Random models, with {options}.", *columns)
    start, outcomes = time.perf_counter(), []
    for family in dict.fromkeys(one.family for one in members):
        since = time.perf_counter()
        found = [attempt(one, references[one.name], **options) for one in members if one.family == family]
        _print_figures(family, found, since)
        outcomes += found
    _print_figures("**all**", outcomes, start)
    for title, chosen in {
        "Converged, but outside the interval": [one for one in outcomes if one.converged and not one.covered],
        "Not converged": [one for one in outcomes if not one.converged],
    }.items():
        if chosen:
            print(f"\n{title}:", *(one.details for one in sorted(chosen, key=lambda o: -o.bars)), sep="\n")
    sys.exit(int(not passes(outcomes)))


if __name__ == "__main__":
    main()
