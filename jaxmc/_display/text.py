"""A result as plain text and as HTML."""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc._equation.plan import ITERATED, Plan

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


def _values(value: Any, error: Any) -> list[str]:
    if not np.ndim(value):
        return [with_error(float(value), float(error))]
    places = list(np.ndindex(value.shape))
    lines = [f"{list(i)} {with_error(float(value[i]), float(error[i]))}" for i in places[:_MOST_ENTRIES]]
    return lines + [f"… and {len(places) - _MOST_ENTRIES} more"] * (len(places) > _MOST_ENTRIES)


def _method(plan: Plan) -> str:
    parts = [plan.method, {"sobol": "Sobol points", "random": "pseudo-random noise"}[plan.sampler]]
    parts += [f"{plan.iterations} iterations"] * (plan.method in ITERATED)
    parts += [f"extrapolation of order {plan.extrapolation}"] * bool(plan.extrapolation)
    parts += ["grid"] * (plan.grid is not None) + ["tamed steps"] * plan.tamed
    return ", ".join(parts)


def _facts(result: Any) -> dict[str, str]:
    return {
        "status": f"{'converged to' if result.converged else 'NOT converged to'} tol {result.tol:g}",
        "method": _method(result.plan),
        "cost": f"{result.cost:.3g} steps of a particle or a pair, in {result.seconds:.3g} s",
    }


def solution_page(solution: Any) -> Page:
    """The value with its error, what ran, and the table of levels."""
    sources = ", ".join(f"{name} {np.max(part):.1e}" for name, part in solution.error_sources.items())
    table = [("level", "steps", "particles", "mean", "variance")]
    for level, (steps, count, mean, variance) in enumerate(zip(*solution.levels, strict=True)):
        table.append(
            (str(level), str(steps), f"{solution.replicates} × {count}", f"{mean:.3e}", f"{variance:.2e}")
        )
    return Page(
        _values(solution.value, solution.error), _facts(solution) | {"error": sources}, table, solution.notes
    )


QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def law_page(law: Any) -> Page:
    """The error of the distribution function, what ran, and some quantiles."""
    places = law.quantile(QUANTILES)
    table = [("quantile", "x", "density")]
    table += [(f"{q:g}", f"{x:.6g}", f"{law.density(x):.4g}") for q, x in zip(QUANTILES, places, strict=True)]
    headline = f"Law of component {law.component} at t = {law.horizon:g}: CDF ± {law.error:.2g}"
    return Page([headline], _facts(law), table, law.notes)
