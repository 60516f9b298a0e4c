"""What became of each model, and the figures over many."""

import json
import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jaxmc
from experiments.random_models.families import GROUPS
from experiments.random_models.members import Member
from experiments.scoring import WORST_MISS, error_bars
from experiments.tables import print_header, print_row

_LEAST_CONVERGED, _LEAST_COVERAGE = 0.75, 0.93
_ROUNDING = 0.01
"""The share of the tolerance by which the answer may move when the model's numbers are rounded to float32."""


class Outcome(NamedTuple):
    """`status` is "converged", "bounded" or "infinite", by the error of an unconverged solve, or "raised".

    `bars` is the miss in units of the solution's own error.
    """

    name: str
    status: str
    covered: bool = False
    bars: float = 0.0
    cpu_seconds: float = 0.0
    details: str = ""

    @property
    def has_error_bar(self) -> bool:
        return self.status in ("converged", "bounded")


def attempt(member: Member, **options: Any) -> Outcome:
    """Solve a model and judge the answer. The reference's error joins the error bar, in quadrature."""
    start, truth, tol = time.process_time(), member.reference, member.tol
    details = f"key={member.key}, tol={tol:.3g}, {member.describe()}\n    "
    try:
        with warnings.catch_warnings(action="ignore", category=jaxmc.ConvergenceWarning):
            found = member.solve(**options)
    except Exception as failure:  # One model's failure, of whatever kind, does not stop the study.
        details += f"{type(failure).__name__}: {failure}"
        return Outcome(member.name, "raised", cpu_seconds=time.process_time() - start, details=details)
    value, error, (low, high) = float(found.value), float(found.error), found.interval(0.95)
    miss, doubt = value - truth.mean, math.hypot(truth.error, _ROUNDING * tol)
    bars = float(error_bars(value, math.hypot(error, doubt), truth.mean))
    sources = ", ".join(f"{name} {part / tol:.2f}" for name, part in found.error_sources.items())
    details += (
        f"{value:.6g} ± {error:.2g} for {truth.mean:.6g} ± {truth.error:.1g}: {bars:.1f} error bars, "
        f"{miss / tol:+.2f} tol. In tol: {sources}\n    "
        f"{found.method}, {found.replicates} × {found.plan}, cost {found.cost:.2g}. {' '.join(found.notes)}"
    )
    status = "converged" if found.converged else "infinite" if error == math.inf else "bounded"
    covered = abs(miss) <= math.hypot((float(high) - float(low)) / 2, 2 * doubt)
    return Outcome(member.name, status, covered, bars, time.process_time() - start, details)


def run_family(members: list[Member], out: Path, **options: Any) -> None:
    """Solve in one process, which then compiles once, and add each outcome to the file as it is known."""
    for member in members:
        outcome = attempt(member, **options)
        with out.open("a", encoding="utf-8") as file:
            file.write(json.dumps(outcome._asdict()) + "\n")
        print(f"{member.name}: {outcome.status}, {outcome.bars:.1f} error bars", file=sys.stderr)


def read(paths: list[Path]) -> list[Outcome]:
    return [Outcome(**json.loads(line)) for path in paths for line in path.read_text("utf-8").splitlines()]


def figures(outcomes: list[Outcome]) -> tuple[float, float, float]:
    """The share that converged, the coverage of the finite intervals, and the worst miss in error bars."""
    covered = [one.covered for one in outcomes if one.has_error_bar]
    converged = sum(one.status == "converged" for one in outcomes) / len(outcomes)
    return converged, sum(covered) / len(covered) if covered else math.nan, max(one.bars for one in outcomes)


def passes(outcomes: list[Outcome]) -> bool:
    converged, coverage, worst = figures(outcomes)
    return converged >= _LEAST_CONVERGED and coverage >= _LEAST_COVERAGE and worst <= WORST_MISS


def _print_figures(name: str, outcomes: list[Outcome]) -> None:
    if outcomes:
        converged, coverage, worst = figures(outcomes)
        counts = (sum(one.status == status for one in outcomes) for status in ("infinite", "raised"))
        shares = ("" if math.isnan(share) else f"{share:.1%}" for share in (converged, coverage))
        seconds = sum(one.cpu_seconds for one in outcomes) / len(outcomes)
        print_row(name, len(outcomes), *shares, f"{worst:.1f}", *counts, f"{seconds:.1f}")


def print_report(title: str, outcomes: list[Outcome]) -> None:
    """The models that need a look, and then the figures by family, by group and over all."""
    for heading, chosen in {
        "Not converged": [one for one in outcomes if one.status != "converged" and one.covered],
        "Raised an error": [one for one in outcomes if one.status == "raised"],
        "Outside the interval": [one for one in outcomes if one.status != "raised" and not one.covered],
    }.items():
        if chosen:
            listed = (f"{one.name}: {one.details}" for one in sorted(chosen, key=lambda one: one.bars))
            print(f"\n{heading}:", *listed, sep="\n")
    columns = ("Converged", "Coverage", "Worst miss, in error bars", "Infinite errors", "Raised")
    print_header(title, "Family", "Models", *columns, "CPU seconds each")
    for group, families in GROUPS.items():
        own = {name: [one for one in outcomes if one.name.split("/")[0] == name] for name in families}
        for name, found in own.items():
            _print_figures(name, found)
        _print_figures(f"**{group}**", [one for found in own.values() for one in found])
    _print_figures("**all**", outcomes)
