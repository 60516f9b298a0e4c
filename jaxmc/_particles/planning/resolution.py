"""Signs, in the two finest runs, that steps are too coarse although the values at the horizon agree."""

import numpy as np

from jaxmc._errors import SolveError
from jaxmc._model.interactions.grid import Grid
from jaxmc._model.interactions.local import Local
from jaxmc._particles.accuracy.biases import Cells, cheap_rung, offers_grid, on_grid
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design
from jaxmc._particles.running.batch import compile_job
from jaxmc._particles.running.tally import Tally
from jaxmc._problem.measured import Measured
from jaxmc._problem.questions import Final

_STATES_APART = 0.45
_RUNAWAY = 4
_RARE = 0.02
_SHIFT_IN_A_TAIL = 0.02
"""A tail of probability 1e-4 changes by a third when the law's spread changes by this share."""
_SHIFT_IN_A_PATH = 0.025
_GATHERED = 0.02
_STAYS = 0.6
"""In a step or a cell of a quarter the size, a share falls to a quarter; or at a point start, to half."""
_MOST_WATCHED = 4096
_GROWS = 1.25
_WATCHED_PARTICLES = 4096
_MOST_NODE_STEPS = 2**23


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
    jobs = runs.design.ladder[: runs.design.ladder.index(cheap_rung(runs.design)) + 1]
    first, *sizes = (np.abs(runs.tallies[job].paths().mean(1)).max(0) for job in jobs)
    # A question may hold further numbers, before the path's own entries.
    limit = _RUNAWAY * (first + runs.allowed[-1][-len(first) :])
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


def _stays(share: float, coarser: float) -> bool:
    return share > _GATHERED and share > _STAYS * coarser


def _past_cascade(runs: Runs, index: int) -> Design | tuple[float, float] | None:
    design = runs.design
    (share, t), (coarser, _) = (runs.tallies[job].peaks[index] for job in design.ladder[:3:2])
    if not _stays(share, coarser):
        return None
    return design.with_more_steps() if design.steps < _MOST_WATCHED else (share, t)


def _past_collapse(runs: Runs, index: int) -> Design | tuple[float, float] | None:
    """Long steps scatter a collapsed mass, so a suspect gets single runs with steps to suit each grid."""
    problem, design = runs.problem, runs.design
    interaction, grid = problem.equation.interactions[index], design.grid
    assert grid is not None
    assert isinstance(interaction, Local)
    rung, degraded = Cells().originals(problem, design)[0], Cells().companions(problem, design)[0]
    finest, longer, own, wider = (
        runs.tallies[job].peaks[index][0] for job in (*design.ladder[:3:2], rung, degraded)
    )
    if not (_stays(own, wider) or finest > max(_GATHERED, _GROWS * longer)):
        return None

    def peak(grid: Grid, steps: int) -> tuple[float, float]:
        job = rung.varied(grid=grid, steps=steps, particles=_WATCHED_PARTICLES, method="particles")
        found = compile_job(problem, job)(0, 1).outcomes.peaks[index]
        assert found is not None
        return tuple(found[0])

    def affordable(grid: Grid, steps: int) -> bool:
        cells = interaction.grid_cells(problem.equation.traits.state)[grid.resolution]
        return steps * max(cells ** len(interaction.components), 1024) <= _MOST_NODE_STEPS

    steps = design.steps
    while True:
        found, first = peak(grid, steps), steps
        while affordable(grid, 4 * steps) and (more := peak(grid, 4 * steps))[0] > _GROWS * found[0]:
            found, steps = more, 4 * steps
        if not _stays(found[0], peak(grid.degraded(), steps)[0]):
            return None if grid == design.grid else on_grid(problem, design, grid)
        steps *= 4 if steps > first else 1
        if not offers_grid(problem, grid.resolution + 1):
            return found
        if not affordable(grid.refined(), steps):
            if grid != design.grid:
                return found
            steps //= 2
        grid = grid.refined()


def past_singularities(runs: Runs) -> Design | None:
    """A finer design while some mass stays gathered in one step or cell, however these are refined.

    Raises:
        SolveError: if it still does in the finest design that is worth trying.
    """
    for index, interaction in enumerate(runs.problem.equation.interactions):
        if (singularity := interaction.singularity) is None:
            continue
        found = (_past_cascade if singularity.source == "steps" else _past_collapse)(runs, index)
        if isinstance(found, tuple):
            raise SolveError(singularity.message.format(share=min(found[0], 1.0), t=found[1]))
        if found is not None:
            return found
    return None
