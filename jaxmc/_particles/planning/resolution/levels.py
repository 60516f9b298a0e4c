"""Signs, in the finest levels, that the steps are too long although the answers agree."""

import numpy as np

from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.accuracy.companions import cheap_level
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Finding
from jaxmc._particles.running.tally import Tally
from jaxmc._problem import policy
from jaxmc._problem.measured import Measured
from jaxmc._problem.questions import Final


def _finest(now: Assessment) -> list[Tally]:
    return [now.runs.tallies[job] for job in now.design.hierarchy[:2]]


def _more_steps(now: Assessment, symptom: str) -> Finding | None:
    """Ask for twice the steps, up to `PATIENT_STEPS`. Beyond that, such indirect signs are ignored."""
    return Finding(symptom, now.design.with_more_steps()) if now.design.steps < policy.PATIENT_STEPS else None


def states_part(now: Assessment, pilots: Pilots) -> Finding | None:
    """The two finest levels end far apart on the same noise: instability that a bounded observable hides."""
    states, others = (tally.final.states for tally in _finest(now))
    spread = np.median(np.abs(states - np.median(states, 0)), 0)
    if pilots.have_run or (np.median(np.abs(states - others), 0) <= policy.STATES_APART * spread).all():
        return None
    stable = pilots.stabilised(now.design)
    return (
        None if stable == now.design else Finding("the steps are longer than the drift's time scale", stable)
    )


def level_runs_away(now: Assessment, pilots: Pilots) -> Finding | None:
    """The mean on a coarser level, down to that of the companions, is many times the finest level's.

    Feedback through the law can make steps unstable that resolve each particle's own drift.
    """
    runs, design = now.runs, now.design
    jobs = design.hierarchy[: design.hierarchy.index(cheap_level(design)) + 1]
    first, *sizes = (np.abs(runs.tallies[job].paths().mean(1)).max(0) for job in jobs)
    # A question may hold further numbers, before the path's own entries.
    limit = policy.RUNAWAY * (first + runs.allowed[-1][-len(first) :])
    unstable = [job.plan.steps for job, size in zip(jobs[1:], sizes, strict=True) if (size > limit).any()]
    if not unstable or design.steps >= policy.MOST_STEPS // 4:
        return None
    return Finding(
        f"the run of {unstable[0]} steps is unstable", design.without_levels_below(2 * unstable[0])
    )


def tail_moves(now: Assessment, pilots: Pilots) -> Finding | None:
    """The observable is a rare event, and the law still moves with the step.

    Coarse steps can make the event so much rarer that no run sees it.
    """
    fine, coarse = (tally.final for tally in _finest(now))
    states, others, values = fine.states, coarse.states, fine.values
    rare = (fine.jump > 0) & ((values != np.median(values, 0)).mean(0) <= policy.RARE)
    if not rare.any() or len(states) != len(others):
        return None
    # Four deviations out, a tail feels a change of the spread four times as much as one of the mean.
    shift = np.abs(states.std(0) - others.std(0)) + np.abs((states - others).mean(0)) / 4
    moves = (shift > policy.SHIFT_IN_A_TAIL * states.std(0)) & (np.ptp(states, axis=0) > 0)
    return (
        _more_steps(now, "the event is rare, and the law still moves with the step") if moves.any() else None
    )


def path_moves(now: Assessment, pilots: Pilots) -> Finding | None:
    """The expectation at earlier times still moves much with the step.

    If it decays at the wrong rate, all runs can end near zero, with changes that are lost in the
    noise and have not yet begun to shrink. Early values of a distribution function are not judged.
    """
    runs = now.runs
    if not (runs.problem.probe.averages and isinstance(runs.problem.question, Final)):
        return None
    path, other = (tally.paths() for tally in _finest(now))
    change = Measured.of(path[:: (len(path) - 1) // (len(other) - 1)] - other)
    limit = np.maximum(
        policy.SHIFT_IN_A_PATH * np.ptp(path.mean(1), axis=0), policy.SIGNIFICANT * runs.allowed[-1]
    )
    moves = (change.significant > limit).any()
    return _more_steps(now, "the answer at earlier times still moves with the step") if moves else None
