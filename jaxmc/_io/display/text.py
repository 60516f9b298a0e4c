"""A result as plain text and as HTML."""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmc._problem.plan import ITERATED, Plan
from jaxmc._problem.records import LawRecord, Record, SolutionRecord

_MOST_ENTRIES = 8
_MOST_DIGITS = 15


class Page(NamedTuple):
    """A summary that does not depend on how it is shown."""

    headline: list[str]
    facts: dict[str, str]
    table: Sequence[Sequence[str]]
    """The first row is the header."""
    notes: Sequence[str]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = [
            "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
            for row in self.table
        ]
        facts = [f"{name:<7} {fact}" for name, fact in self.facts.items()]
        return "\n\n".join("\n".join(part) for part in (self.headline, facts, rows, self.notes) if part)

    def html(self) -> str:
        def cells(tag: str, row: Sequence[str], style: str = "") -> str:
            return "".join(f"<{tag}{style}>{html.escape(cell)}</{tag}>" for cell in row)

        left = ' style="text-align:left"'
        headline = "<br>".join(map(html.escape, self.headline))
        facts = "".join(
            f"<tr>{cells('th', [k], left)}{cells('td', [v], left)}</tr>" for k, v in self.facts.items()
        )
        rows = "".join(f"<tr>{cells('td' if i else 'th', row)}</tr>" for i, row in enumerate(self.table))
        notes = cells("p", self.notes)
        return f"<div><p><b>{headline}</b></p><table>{facts}</table><table>{rows}</table>{notes}</div>"


def with_error(value: float, error: float) -> str:
    """The value down to the second digit of its error."""
    if not (math.isfinite(value) and math.isfinite(error) and error):
        return f"{value:.7g} ± {error:.2g}"
    last = math.floor(math.log10(error)) - 1
    if -9 <= last <= 0:
        return f"{value:.{-last}f} ± {error:.{-last}f}"
    digits = math.floor(math.log10(abs(value))) - last + 1 if value else 1
    return f"{value:.{min(max(digits, 1), _MOST_DIGITS)}g} ± {error:.2g}"


def _values(solution: SolutionRecord, most: int) -> list[str]:
    labels, path, error = solution._flat()
    entries = zip(labels[:most], path[-1], error[-1], strict=False)
    lines = [f"{label} {with_error(value, error)}".strip() for label, value, error in entries]
    return lines + [f"and {len(labels) - most} more"] * (len(labels) > most)


def _method(plan: Plan) -> str:
    noise = {
        "sobol": "Sobol points",
        "random": "pseudo-random noise",
        "sorted": "sorted noise",
        "sobol-tails": "Sobol points with weighted tails",
    }[plan.sampler]
    parts = [plan.method, noise] + ["second-order steps"] * (plan.scheme != "euler")
    parts += [f"{plan.iterations} iterations"] * (plan.method in ITERATED)
    parts += [f"extrapolation of order {plan.extrapolation}"] * bool(plan.extrapolation)
    parts += ["grid"] * (plan.grid is not None) + ["tamed steps"] * plan.tamed
    return ", ".join(parts)


def shares_paths(plan: Plan) -> bool:
    """Whether a particle has the same noise at every level. If not, a correction's variance says nothing."""
    return plan.sampler != "sorted"


def _status(result: Record) -> str:
    return "converged" if result.converged else "NOT converged"


def when(t: float) -> str:
    return "in the stationary state" if math.isinf(t) else f"at t = {t:g}"


def _facts(result: Record, covered: str) -> dict[str, str]:
    asked = " or ".join(
        f"{name} {f'{given:g}' if isinstance(given, float) else 'by entry'}"
        for name in ("tol", "rtol")
        if (given := getattr(result, name, None)) is not None
    )
    mesh, unit = f"{result.method}, a density on a mesh", "cell" if result._on_mesh else "particle"
    return {
        "status": f"{_status(result)} to {asked}",
        "covers": covered,
        "method": mesh if result._on_mesh else _method(result.plan),
        "cost": f"{result.cost:.3g} steps of a {unit} or a pair, in {result.seconds:.3g} s",
    }


def solution_line(solution: SolutionRecord) -> str:
    return f"<Solution {', '.join(_values(solution, 3))} {when(solution.times[-1])}, {_status(solution)}>"


def _levels(solution: SolutionRecord) -> list[tuple[str, ...]]:
    levels = list(enumerate(zip(*solution.levels, strict=True)))
    if solution._on_mesh:
        rows = [
            (str(level), str(steps), str(cells), f"{mean:.3e}") for level, (steps, cells, mean, _) in levels
        ]
        return [("level", "steps", "cells", "mean"), *rows]
    table: list[tuple[str, ...]] = [("level", "steps", "particles", "mean", "variance")]
    for level, (steps, count, mean, variance) in levels:
        spread = f"{variance:.2e}" if not level or shares_paths(solution.plan) else "-"
        table.append((str(level), str(steps), f"{solution.replicates} x {count}", f"{mean:.3e}", spread))
    return table


def solution_page(solution: SolutionRecord) -> Page:
    """The value with its error, what the tolerance covers, what ran, and the table of levels."""
    times, pack = solution.times, solution._structure.pack
    covered = f"the value {when(times[-1])}, not the earlier path"
    if solution._whole_path:
        covered = f"each time asked for, from {times[0]:g}; above is the value {when(times[-1])}"
    sources = ", ".join(f"{name} {pack(part).max():.1e}" for name, part in solution.error_sources.items())
    facts = _facts(solution, covered) | {"error": sources}
    return Page(_values(solution, _MOST_ENTRIES), facts, _levels(solution), solution.notes)


QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def _law_headline(law: LawRecord) -> str:
    subject = "the observable" if law.component is None else f"component {law.component}"
    return f"Law of {subject} {when(law.horizon)}: CDF ± {law.error:.2g}"


def law_line(law: LawRecord) -> str:
    return f"<{_law_headline(law)}, {_status(law)}>"


def law_page(law: LawRecord) -> Page:
    """The error of the distribution function, what ran, the largest atoms, and some quantiles."""
    curve = law._curves[law.horizon]
    places = curve.quantile(np.array(QUANTILES))
    table = [("quantile", "x", "density")]
    table += [
        (f"{q:g}", f"{x:.6g}", "atom" if x in curve.atoms else f"{density:.4g}")
        for q, x, density in zip(QUANTILES, places, curve.density(places.astype(float)), strict=True)
    ]
    facts = _facts(law, "the CDF at every x, not the density")
    if len(curve.atoms):
        largest = np.sort(np.argsort(-curve.masses)[:_MOST_ENTRIES])
        facts["atoms"] = ", ".join(f"{curve.masses[i]:.3g} at {curve.atoms[i]:g}" for i in largest)
        facts["atoms"] += f" and {len(curve.atoms) - len(largest)} more" * (len(curve.atoms) > len(largest))
    return Page([_law_headline(law)], facts, table, law.notes)
