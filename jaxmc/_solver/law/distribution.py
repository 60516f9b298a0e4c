"""The distribution function of a scalar observable, on nodes that are fine and wide enough."""

import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np

from jaxmc._equation.plan import Plan
from jaxmc._scheme.probes import Distribution
from jaxmc._solver.accuracy.estimate import Estimate
from jaxmc._solver.control import Report, Solver
from jaxmc._solver.law.curve import Curve
from jaxmc._solver.law.nodes import Nodes, Survey, nodes_for
from jaxmc._solver.options import Options
from jaxmc._solver.problem import Problem
from jaxmc._solver.questions import Stationary, Times, Tolerance

_NODES = (256, 1024, 4096)
_LARGEST_SURVEY = 2**16
_SKETCH = Tolerance(np.full(1, 0.005), np.zeros(1))


class FinalLaw(NamedTuple):
    """The distribution function at one time, with its largest error."""

    curve: Curve
    error: float
    estimate: Estimate


class Sketch(NamedTuple):
    """What a picture needs."""

    times: np.ndarray
    curves: list[Curve]
    cloud: tuple[np.ndarray, np.ndarray] | None
    """For a vector: final states by particle and component, and their masses."""


def _posed(problem: Problem, times: np.ndarray, nodes: np.ndarray) -> Problem:
    horizon = np.asarray(times[-1], problem.equation.horizon.dtype)
    return dataclasses.replace(
        problem,
        equation=problem.equation.replace(horizon=horizon),
        question=Stationary() if np.isinf(horizon) else Times(times),
        probe=Distribution(nodes),  # type: ignore[arg-type]
    )


def _curve(nodes: Nodes, found: Estimate, row: int) -> Curve:
    return Curve(nodes.places, found.path[row, : len(nodes.places)], float(found.path_error[row].max()))


def _judged(curve: Curve, nodes: Nodes, tol: float) -> tuple[float, str, bool]:
    """The largest error, what it comes from, and whether more nodes could bring it within the tolerance."""
    (roughness, where), count = curve.roughness(), len(nodes.probed)
    error, (low, places, high) = math.hypot(curve.noise, roughness + curve.outside), nodes.moving
    masses = curve.cdf(high) - curve.cdf(low)
    if len(masses) and (worst := math.hypot(error, masses.max())) > tol:
        index = masses.argmax()
        reason = (
            f"the law has an atom that moves with the time step, within {(high - low)[index] / 2:.1g} of "
            f"{places[index]:.5g}. Away from such atoms, the error is {error:.2g}"
        )
        return worst, reason, error > tol
    fault = f"an atom or a spike near {where:.4g}, too narrow"
    reason = f"the law has {fault if roughness > curve.outside else 'too heavy a tail'} for {count} nodes"
    return math.hypot(error, masses.max(initial=0)), reason, error > tol


def law_at(problem: Problem, options: Options, t: float, report: Report) -> FinalLaw:
    """The law of the problem's observable at time t, which may be infinite."""
    start, tol, times = time.perf_counter(), float(problem.tolerance.absolute[0]), np.array([t])
    # With no nodes there is nothing to refine, so this finds only a plan whose runs are sound.
    posed = _posed(problem, times, np.full(_NODES[0], np.inf))
    found = Solver(dataclasses.replace(posed, tolerance=_SKETCH), options, report, start).run()
    cost = found.cost
    for count in _NODES:
        size = min(max(8 / tol, 4096) * math.sqrt(count / _NODES[0]), _LARGEST_SURVEY)
        survey = Survey.of(posed, found.plan, found.times[np.isfinite(found.times)][-1], size)
        nodes, cost = nodes_for(survey.systems, count), cost + survey.cost
        left = dataclasses.replace(options, max_cost=options.max_cost and max(options.max_cost - cost, 1.0))
        found = Solver(_posed(problem, times, nodes.probed), left, report, start).run()
        curve, cost = _curve(nodes, found, -1), cost + found.cost
        error, reason, wants_nodes = _judged(curve, nodes, tol)
        if found.shortfall or not wants_nodes:
            break
    shortfall = found.shortfall or reason * (error > tol)
    if options.max_cost and left.max_cost:
        shortfall = shortfall.replace(f"max_cost={left.max_cost:g}", f"max_cost={options.max_cost:g}")
    return FinalLaw(curve, error, dataclasses.replace(found, cost=cost, shortfall=shortfall))


def sketch(problem: Problem, options: Options, plan: Plan, horizon: float) -> Sketch:
    """The law at even times from 0 to the horizon, as accurately as a picture needs."""
    nowhere, times = np.full(_NODES[0], np.inf), np.linspace(0, horizon, 33)

    def survey(t: float, size: int) -> Survey:
        return Survey.of(_posed(problem, np.array([t]), nowhere), plan, t, size)

    final = survey(horizon, 2**14 if (vector := math.prod(problem.equation.traits.state) > 1) else 0).systems
    nodes = nodes_for(
        [*final[:2], *(one for t in times[[1, 4, 8, 16, 24]] for one in survey(t, 0).systems)], _NODES[0]
    )
    posed = dataclasses.replace(_posed(problem, times, nodes.probed), tolerance=_SKETCH)
    found = Solver(posed, dataclasses.replace(options, max_cost=1e8, max_seconds=None), lambda *_: None).run()
    cloud = (np.concatenate([one.states for one in final]), np.concatenate([one.masses for one in final]))
    return Sketch(times, [_curve(nodes, found, row) for row in range(len(times))], cloud if vector else None)
