"""Steps that are short beside the time that a particle takes from wall to wall, or lives before one stops it.

A step meets one wall, with the coefficients of its start. If all the levels cross the whole gap in a step, or
lose their particles in the first, they are all wrong in the same way.
"""

import math

import numpy as np

from jaxmc._model.wall_rates import moves_uniformly
from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.design import Design
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Finding
from jaxmc._particles.planning.time_steps import knot_times, through
from jaxmc._particles.running.pilot import SNAPSHOTS, Pilot
from jaxmc._problem import policy


def _first_rate(pilots: Pilots, horizon: float) -> float:
    """The rate of crossing between walls, or of absorption, that the first step must resolve."""
    crossing, stopping = pilots.program(horizon, SNAPSHOTS, 0).first_rates
    rate, moving = np.quantile(np.nan_to_num(crossing), policy.CROSSING_QUANTILE), np.isfinite(stopping)
    if moves_uniformly(pilots.problem.equation) or not moving.any():
        return float(rate)
    return float(max(rate, np.quantile(stopping[moving], policy.STOPPING_QUANTILE)))


def graded(design: Design, pilots: Pilots) -> Design:
    """The design with a first step that resolves the walls: by even steps, or by fewer that grow with t.

    Such steps suit particles that are soon absorbed. Each halving refines them at every age.
    """
    if not pilots.problem.equation.events or pilots.problem.question.needs_even_steps:
        return design
    knots, rate = knot_times(pilots, design), _first_rate(pilots, design.horizon)
    excess = rate * knots[1] * (len(knots) - 1) / design.steps / policy.STEP_AT_WALLS
    if excess <= 1:
        return design
    octaves = min(math.ceil(math.log2(max(rate * knots[1], 1))), policy.MOST_OCTAVES)
    if octaves == policy.MOST_OCTAVES and design.knots is not None:
        return design
    uneven = through(pilots, design, np.union1d(knots, knots[1] * 0.5 ** np.arange(octaves + 1)))
    if (factor := 1 << math.ceil(math.log2(excess))) * design.steps <= uneven.steps:
        return design.with_more_steps(factor)
    pilots.use_knots(uneven.knots)
    return uneven


def _steps_needed(seen: Pilot) -> float:
    """The steps needed to resolve crossings between walls, from a pilot on the same knots."""
    worst = np.quantile(np.nan_to_num(seen.crossings), policy.CROSSING_QUANTILE, axis=1).max()
    return float(worst) * int(seen.reached) / policy.STEP_AT_WALLS


def steps_cross_walls(now: Assessment, pilots: Pilots) -> Finding | None:
    """A step can reach two walls, or the same threshold twice, or outlasts most of the particles."""
    design = now.design
    if not pilots.problem.equation.events:
        return None
    if (finer := graded(design, pilots)) != design and finer.steps <= policy.MOST_STEPS:
        return Finding("the particles meet the walls within the first step", finer)
    if _steps_needed(pilots.stable(design.horizon)[0]) <= design.steps:
        return None
    # Long steps misjudge which particles are left, so a pilot with shorter ones has the last word.
    steps = max(policy.PATIENT_STEPS, len(design.knots or ()) - 1)
    if (needed := _steps_needed(pilots.program(design.horizon, steps, 0))) <= design.steps:
        return None
    symptom = "one step can take a particle from wall to wall, or from its reset back to the threshold"
    if needed > policy.MOST_STEPS:
        return Finding(
            f"{symptom}, unless there are {needed:.1g} steps, which is more than solve takes",
            None,
        )
    return Finding(symptom, design.with_more_steps(1 << math.ceil(math.log2(needed / design.steps))))
