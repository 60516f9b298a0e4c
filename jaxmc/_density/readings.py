"""From runs to an `Estimate`."""

import math

import numpy as np

from jaxmc._density.hierarchy import Hierarchy, Reading, Verdict
from jaxmc._density.runs import Run, interpolated
from jaxmc._errors import SolveError
from jaxmc._problem import policy
from jaxmc._problem.estimate import Diagnostics, Estimate, Iterations, Levels
from jaxmc._problem.options import DENSITY_METHOD
from jaxmc._problem.plan import Plan
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import RECORDS, Times

_DEGREES_OF_FREEDOM = 10**6
"""The error is not estimated from samples, so Student's law is the normal one."""
_PLAN_STEPS, _PLAN_PARTICLES, _PLAN_PARTICLES_IN_PAIRS = (64, 2**12), (2**10, 2**17), (2**10, 2**11)
"""The ranges of a plan for `simulate`, which then takes seconds at most."""


def reported_times(problem: Problem, horizon: float) -> np.ndarray:
    """Those at which a run is read. The long run's end with infinity."""
    if isinstance(problem.question, Times):
        return problem.question.nodes
    times = np.linspace(0, horizon, RECORDS + 1)
    return np.append(times, np.inf) if np.isinf(problem.equation.horizon) else times


def path_reading(problem: Problem, times: np.ndarray, run: Run) -> Reading:
    """The answer at these times, or what the question makes of it there. Between steps it is linear."""
    records, steps = run.records, run.mesh.times
    place = np.interp(times, steps, np.arange(len(steps)))
    below, above = np.floor(place).astype(int), np.ceil(place).astype(int)

    def read(by_step: object) -> np.ndarray:
        path = np.asarray(by_step)
        with np.errstate(invalid="ignore"):
            path = interpolated(path[below], path[above], place - below)
        return problem.question.held(path[:, None])[:, 0] if isinstance(problem.question, Times) else path

    answer, doubts, deviation = map(np.asarray, (records.answer, records.doubts, records.deviation))
    # Whatever share of the law is misplaced is taken to be off by the observable's deviation.
    bounds = {
        "steps": (run.unseen + np.asarray(records.residual)).cumsum()[:, None]
        * np.fmax.accumulate(deviation),
        "grid": doubts[:, 0],
        "domain": doubts[:, 1] + np.asarray(records.stray)[:, None] * deviation,
        "rounding": policy.MESH_ROUNDING * np.abs(answer) + run.rounding * deviation,
    }
    bounds = {name: np.abs(read(bound)) for name, bound in bounds.items()}
    if np.isinf(times[-1]):
        halfway = answer[np.searchsorted(steps, steps[-1] / 2, "right") - 1]
        bounds["burn-in"] = np.isinf(times)[:, None] * np.abs(answer[-1] - halfway)
    return Reading(read(answer), bounds, np.abs(read(np.abs(answer) + deviation)))


def _plan(problem: Problem, run: Run, allowed: np.ndarray) -> Plan:
    """Particles for about the tolerance if they were independent, as far as the ranges allow."""

    def within(count: float, limits: tuple[int, int]) -> int:
        return 1 << math.ceil(math.log2(np.clip(np.nan_to_num(count), *limits)))

    pairs = any(one.pointwise and one.exact_pairs for one in problem.equation.interactions)
    count = (np.max(run.records.deviation[-1]) / allowed.min()) ** 2
    return Plan(
        "particles",
        steps=within(2 * run.mesh.steps, _PLAN_STEPS),
        particles=within(count, _PLAN_PARTICLES_IN_PAIRS if pairs else _PLAN_PARTICLES),
        sampler="sobol",
        extrapolation=1,
        tamed=problem.equation.drift.reads("x"),
    )


def _check_finite(run: Run, values: np.ndarray) -> None:
    when = run.mesh.times[-1]
    if (stray := np.max(run.records.stray)) > policy.UNRESOLVED_SHARE:
        raise SolveError(
            f"The drift or the diffusion is not a number at states that hold {stray:.0%} of the mass: it is "
            "evaluated outside its domain, as in a root or logarithm of a negative number. Clip its "
            "argument, as in jnp.sqrt(jnp.maximum(x, 0)), or add a wall."
        )
    if not np.isfinite(values[-1]).all():
        raise SolveError(
            f"The observable or its statistic is not finite at t = {when:.3g}. It overflows or is evaluated "
            "outside its domain: rescale it, or clip its argument."
        )


def estimate_of(
    problem: Problem, times: np.ndarray, hierarchy: Hierarchy, verdict: Verdict, shortfall: str
) -> Estimate:
    """The verdict, in the form that both engines give."""
    runs, values = hierarchy.runs, verdict.values
    _check_finite(runs[-1], values)
    changes = np.diff([one[-1] for one in hierarchy.values], axis=0, prepend=0)
    levels = Levels(
        steps=np.array([run.mesh.steps for run in runs]),
        particles=np.array([run.mesh.cells for run in runs]),
        mean=np.array([change[np.abs(change).argmax()] for change in changes]),
        variance=np.zeros(len(runs)),
    )
    iterations = Iterations(np.asarray(runs[-1].records.answer[-1:]), np.zeros((1, 1)))
    nothing = np.zeros_like(values[-1])
    found = Estimate(
        problem.question.times if isinstance(problem.question, Times) else times,
        values,
        verdict.error,
        verdict.allowed,
        {"sampling": nothing, "particles": nothing}
        | {name: part[-1] for name, part in verdict.sources.items()},
        _DEGREES_OF_FREEDOM,
        Diagnostics(_plan(problem, runs[-1], verdict.allowed), 1, levels, iterations, method=DENSITY_METHOD),
        hierarchy.runner.cost,
        shortfall,
    )
    return found.unbounded() if verdict.unresolved else found
