"""What to run next: first remove the biases that stand out from the noise, then add samples."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.accuracy.biases import Bias, Exhausted
from jaxmc._particles.design import Design
from jaxmc._particles.planning.forecast import forecast, most_particles, towards
from jaxmc._particles.planning.levels import multilevel
from jaxmc._particles.running.executor import Executor

ACCEPTED = 0.85
"""An estimate is accepted at this share of the tolerance, because its error is estimated too."""

_AIM = 0.8
_BIAS = 0.55


class Stage(NamedTuple):
    """The next design, and the cost that is expected from here on."""

    design: Design
    remaining_cost: float = 0.0


def _clear(now: Assessment) -> dict[Bias, float]:
    return {bias: float(measured.clear[-1].max()) for bias, measured in now.biases.items() if bias.share}


def _finer(now: Assessment, tol: float, any_anchor: bool) -> Design:
    """Less of each bias that is over its share, or else of the one that is nearest to it."""
    clear = _clear(now)
    excess = {bias: size / ((bias.share or 1) * tol) for bias, size in clear.items()}
    largest = max(excess.values())
    chosen = [bias for bias, ratio in excess.items() if ratio >= min(1, largest)]
    problem, crowd = now.runs.problem, 4 * now.design.light
    finite = max((one.clear[-1].max() for bias, one in now.biases.items() if not bias.share), default=0.0)
    masked = any(bias.needs_crowd(problem) and finite > max(clear[bias], _BIAS * tol) for bias in chosen)
    if masked and now.design.heavy < crowd <= most_particles(problem):
        return now.design.with_particles(crowd)
    design, alone = now.design, [bias for bias in chosen if bias.precedence * excess[bias] >= largest]
    for bias in alone[:1] or [bias for bias in chosen[::-1] if not bias.precedence]:
        design = bias.refined(problem, design, any_anchor)
        if excess[bias] > bias.reach(now.runs):
            with contextlib.suppress(Exhausted):
                design = bias.refined(problem, design, any_anchor)
    return design


def _bias(now: Assessment) -> float:
    return sum(_clear(now).values()) + float(now.rounding.max())


def _stage(choices: Sequence[Assessment], tol: float, executor: Executor, any_anchor: bool) -> Stage:
    if _bias(least := min(choices, key=_bias)) > _BIAS * tol:
        return Stage(_finer(least, tol, any_anchor))
    forecasts = [forecast(now, _AIM * tol, executor, any_anchor=any_anchor) for now in choices]
    goal, cost = min(forecasts, key=lambda found: found.cost)
    return Stage(towards(executor.problem, least.design, goal), cost)


def refine(choices: Sequence[Assessment], tol: float, executor: Executor, *, any_anchor: bool) -> Stage:
    """The next stage on the way to `tol` times the error allowed, given each order of extrapolation.

    Raises:
        Exhausted: if there is none.
    """
    if choices[0].design.wants_levels and min(map(_bias, choices)) <= _BIAS * tol:
        # A multilevel ladder is too short to extrapolate more than once.
        return Stage(multilevel(choices[0], _stage(choices[:2], tol, executor, False).design))
    stage = _stage(choices, tol, executor, any_anchor)
    if math.isinf(stage.remaining_cost):
        raise Exhausted("the largest particle system that solve runs leaves too much bias")
    return stage
