"""What to run next: first remove the biases that stand out from the noise, then add samples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxmc._equation.plan import MULTILEVEL
from jaxmc._solver.assessment import Assessment
from jaxmc._solver.design import MOST_ITERATIONS, MOST_STEPS, Design
from jaxmc._solver.executor import Executor
from jaxmc._solver.levels import multilevel
from jaxmc._solver.sampling import forecast, towards
from jaxmc._solver.survey import with_finer_grid

ACCEPTED = 0.85
"""An estimate is accepted at this share of the tolerance, because its error is estimated too."""

_AIM = 0.8
_BIAS = 0.55
_BIAS_SHARES = {"steps": 0.4, "iterations": 0.25, "grid": 0.12}


class Step(NamedTuple):
    """The next design, or None with the reason why there is none."""

    design: Design | None
    remaining_cost: float = 0.0
    obstacle: str = ""


def _clear(now: Assessment) -> dict[str, float]:
    return {source: float(now.biases[source].clear[-1].max()) for source in _BIAS_SHARES.keys() & now.biases}


def _finer(now: Assessment, tol: float, executor: Executor, any_anchor: bool) -> Step:
    """Less of each bias that is over its share, or else of the one that is nearest to it."""
    design = now.design
    excess = {source: bias / (_BIAS_SHARES[source] * tol) for source, bias in _clear(now).items()}
    sources = {source for source, ratio in excess.items() if ratio >= min(1, max(excess.values()))}
    if "iterations" in sources:
        # The other biases mean little until the iteration has settled.
        if design.iterations >= MOST_ITERATIONS:
            return Step(None, obstacle="iterations")
        more = 4 * math.ceil(design.iterations * 1.4 / 4)
        return Step(design.replace(iterations=min(more, MOST_ITERATIONS)))
    if "grid" in sources:
        design = with_finer_grid(executor.problem, design)
    if "steps" in sources:
        if design.steps >= MOST_STEPS:
            return Step(None, obstacle=f"{MOST_STEPS} steps, the most that solve takes, leave too much bias")
        design = design.with_more_steps(keeping_heavy=any_anchor)
    return Step(design)


def refine(choices: Sequence[Assessment], tol: float, executor: Executor, *, any_anchor: bool) -> Step:
    """The next design on the way to `tol`, given an assessment for each order of extrapolation."""

    def bias(now: Assessment) -> float:
        return sum(_clear(now).values()) + float(now.rounding.max())

    if min(map(bias, choices)) > _BIAS * tol:
        return _finer(min(choices, key=bias), tol, executor, any_anchor)
    design = choices[0].design
    if wants_levels(design):
        return Step(multilevel(choices[0]))
    forecasts = [forecast(now, _AIM * tol, executor, any_anchor=any_anchor) for now in choices]
    goal, cost = min(forecasts, key=lambda found: found.cost)
    if math.isinf(cost):
        return Step(None, obstacle="the largest particle system that solve runs leaves too much bias")
    return Step(towards(design, goal), cost)


def wants_levels(design: Design) -> bool:
    """Whether a multilevel method is still on its one-level pilot."""
    return design.method in MULTILEVEL and len(design.shares) == 1
