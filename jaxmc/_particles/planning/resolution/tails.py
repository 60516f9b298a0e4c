"""A check that enough particles carry the answer for their spread to be its error."""

import numpy as np

from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Finding
from jaxmc._problem import policy
from jaxmc._problem.measured import Measured


def few_carry_the_mean(now: Assessment, pilots: Pilots) -> Finding | None:
    """The observable's mean comes from a few particles in a heavy tail, and rarer ones may add more.

    The effective sample size of f is (Σ|f|)² / Σf², which is the square of E|f| over the standard error. A
    rare event is left to `Assessment.missed_event`.
    """
    problem, design = now.runs.problem, now.design
    if not problem.probe.averages or problem.equation.statistic is not None or problem.randomness.is_random:
        return None
    tally = now.runs.tallies[design.hierarchy[0]]
    final = tally.final
    centre = np.median(final.values, 0)
    deviation = np.average(np.abs(final.values - centre), 0, final.masses)
    mean = Measured.of(tally.paths()[-1] - centre)
    few = policy.FEWEST_EFFECTIVE * np.square(mean.noise) > np.square(np.maximum(deviation, mean.size))
    # Systems that typically lie further apart than one's own particles differ through the law, not a tail.
    ends = tally.paths()[-1]
    few &= np.median(np.abs(ends - np.median(ends, 0)), 0) < np.ptp(final.values, axis=0)
    rare = (final.jump > 0) & (np.average(final.values != centre, 0, final.masses) <= 2 * policy.RARE)
    if not (few & (deviation > 0) & ~rare).any():
        return None
    more = design.replace(replicates=4 * design.replicates)
    affordable = more.replicates * design.base * design.steps <= policy.PATIENT_WORK
    return Finding("the observable's mean comes from very few particles", more if affordable else None)
