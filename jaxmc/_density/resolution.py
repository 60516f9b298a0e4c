"""Whether a hierarchy of meshes resolves the equation, whatever the observable.

Each check takes the runs, coarsest first, and returns what it saw to be wrong, or "".
"""

import itertools

import numpy as np

from jaxmc._density.long_run import settling_time
from jaxmc._density.runs import Run, Runner
from jaxmc._problem import policy

_LARGEST_SPECTRUM = 640
"""The most cells for which all eigenvalues are found, in about a third of a second."""


def _law(runner: Runner, runs: list[Run]) -> str:
    """The distribution function must converge, as a mean over each coarse cell at each kept time."""
    cells = runs[0].mesh.cells
    laws = [run.cdf[:, :-1].reshape(len(run.cdf), cells, -1).mean(2) for run in runs[-3:]]
    before, last = (np.abs(fine - coarse).mean(1) for coarse, fine in itertools.pairwise(laws))
    if last.max() <= min(policy.UNRESOLVED_SHARE, max(before.max() / policy.LAW_RATIO, policy.SAME_LAW)):
        return ""
    return f"the law at t = {runs[0].kept_times[last.argmax()]:.3g} has not converged as the mesh was refined"


def _mean_field(runner: Runner, runs: list[Run]) -> str:
    """An interaction must be summed closely by the nodes, and must stay finite."""
    if runs[-1].aliasing > policy.UNRESOLVED_SHARE:
        return "an interaction is narrower than the cells, or is not finite where the law has mass"
    singular = [one.singularity is not None for one in runner.equation.interactions]
    coarse, fine = (np.asarray(run.records.strengths)[1:, singular] for run in (runs[-3], runs[-1]))
    if (fine > policy.SINGULAR_GROWTH * coarse.max(0)).any():
        when = runs[-1].mesh.times[1 + fine.max(1).argmax()]
        return f"the mean field near t = {when:.3g} keeps growing as the mesh is refined"
    return ""


def _steps(runner: Runner, runs: list[Run]) -> str:
    """The steps must see the coefficients, and solve their own equations."""
    run = runs[-1]
    faults = {
        "a coefficient changes": run.unseen,
        "the iteration for the mean field does not converge": np.asarray(run.records.residual),
    }
    for fault, by_step in faults.items():
        if by_step.sum() > policy.UNRESOLVED_SHARE:
            return f"{fault} within a step near t = {run.mesh.times[by_step.argmax()]:.3g}"
    return ""


def _long_run(runner: Runner, runs: list[Run]) -> str:
    """A stationary law must have stopped moving, and be stable."""
    equation, horizon = runner.equation, runs[0].mesh.times[-1]
    if np.isfinite(equation.horizon):
        return ""
    if settling_time(runs[-1], policy.STILL_SETTLED) == horizon:
        return f"on a finer mesh the law is still moving at t = {horizon:.3g}"
    run = [runs[0], *(one for one in runs if one.mesh.cells <= _LARGEST_SPECTRUM)][-1]
    if equation.interactions and (rate := runner.linearised(run)[0].real) * horizon > 1:
        return f"the law rests in an unstable state, from which a disturbance grows at the rate {rate:.2g}"
    return ""


def unresolved(runner: Runner, runs: list[Run]) -> str:
    """The first sign that the equation is not resolved, or ""."""
    return next(filter(None, (check(runner, runs) for check in (_steps, _mean_field, _law, _long_run))), "")
