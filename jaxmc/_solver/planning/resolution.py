"""Signs, in the two finest runs, that steps are too coarse although the values at the horizon agree."""

import numpy as np

from jaxmc._errors import SolveError
from jaxmc._solver.accuracy.biases import Cells, offers_grid
from jaxmc._solver.accuracy.measured import Measured, Runs
from jaxmc._solver.design import Design
from jaxmc._solver.questions import Final
from jaxmc._solver.running.tally import Tally

_STATES_APART = 0.45
_RUNAWAY = 16
_RARE = 0.02
_SHIFT_IN_A_TAIL = 0.02
"""A tail of probability 1e-4 changes by a third when the law's spread changes by this share."""
_SHIFT_IN_A_PATH = 0.025
_GATHERED = 0.02
_STAYS = 0.6
"""In a step or a cell of a quarter the size, a share falls to a quarter; or at a point start, to half."""
_MOST_WATCHED = 4096


def states_part(fine: Tally, coarse: Tally) -> bool:
    """Whether the runs end far apart on the same noise. A bounded observable can hide unstable steps."""
    states, others = (tally.final.states for tally in (fine, coarse))
    spread = np.median(np.abs(states - np.median(states, 0)), 0)
    return not (np.median(np.abs(states - others), 0) <= _STATES_APART * spread).all()


def tail_moves(fine: Tally, coarse: Tally) -> bool:
    """Whether the observable is a rare event, and the law still moves with the step.

    Coarse steps can make the event so much rarer that no run sees it.
    """
    states, others, values = fine.final.states, coarse.final.states, fine.final.values
    if not ((fine.final.jump > 0) & ((values != np.median(values, 0)).mean(0) <= _RARE)).any():
        return False
    if len(states) != len(others):
        return False
    shift = np.abs(states.std(0) - others.std(0)) + np.abs((states - others).mean(0)) / 4
    return bool(((shift > _SHIFT_IN_A_TAIL * states.std(0)) & (np.ptp(states, axis=0) > 0)).any())


def runaway_steps(runs: Runs) -> int:
    """The steps of the finest rung whose path dwarfs that of the first, if it may serve as a companion.

    Feedback through the law can make steps unstable that resolve each particle's own drift.
    """
    jobs = runs.design.ladder[:4]
    first, *sizes = (np.abs(runs.tallies[job].paths().mean(1)).max(0) for job in jobs)
    limit = _RUNAWAY * (first + runs.allowed[-1])
    return max(
        (job.plan.steps for job, size in zip(jobs[1:], sizes, strict=True) if (size > limit).any()), default=0
    )


def path_moves(runs: Runs) -> bool:
    """Whether the expectation at earlier times still moves much with the step.

    If it decays at the wrong rate, all runs can end near zero, with changes that are lost in the
    noise and have not yet begun to shrink. Early values of a distribution function are not judged.
    """
    if not (runs.problem.probe.averages and isinstance(runs.problem.question, Final)):
        return False
    path, other = (runs.tallies[job].paths() for job in runs.design.ladder[:2])
    change = Measured.of(path[:: (len(path) - 1) // (len(other) - 1)] - other)
    limit = np.maximum(_SHIFT_IN_A_PATH * np.ptp(path.mean(1), axis=0), 3 * runs.allowed[-1])
    return bool((change.size - 4 * change.noise > limit).any())


def past_singularities(runs: Runs) -> Design | None:
    """A finer design while some mass stays gathered in one step or cell, however these are refined.

    Raises:
        SolveError: if it still does in the finest design that is worth trying.
    """
    problem, design = runs.problem, runs.design
    for index, interaction in enumerate(problem.equation.interactions):
        if (singularity := interaction.singularity) is None:
            continue
        if singularity.source == "steps":
            jobs, finer = (
                design.ladder[:3:2],
                design.with_more_steps() if design.steps < _MOST_WATCHED else None,
            )
        else:
            (coarse, *_), can = (
                Cells().companions(problem, design),
                offers_grid(problem, design.grid.resolution + 1),
            )  # type: ignore[union-attr]
            jobs, finer = (
                [coarse.varied(grid=design.grid), coarse],
                Cells().refined(problem, design) if can else None,
            )
        (share, t), (coarser, _) = (runs.tallies[job].peaks[index] for job in jobs)
        if share > _GATHERED and share > _STAYS * coarser:
            if finer is None:
                raise SolveError(singularity.message.format(share=min(share, 1.0), t=t))
            return finer
    return None
