"""The distribution function of a scalar observable, on nodes that are fine and wide enough."""

import dataclasses
import math

import numpy as np

from jaxmc._particles.control import Solver
from jaxmc._particles.law.nodes import CdfNodes, Survey, nodes_for
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.scheme.probes import Distribution
from jaxmc._problem.budget import Budget
from jaxmc._problem.curve import Curve
from jaxmc._problem.engine import FinalLaw, Report, Sketch
from jaxmc._problem.estimate import Estimate
from jaxmc._problem.options import Options
from jaxmc._problem.plan import Plan
from jaxmc._problem.questions import Stationary, Times, Tolerance

_NODES = (256, 1024, 4096)
_LARGEST_SURVEY = 2**16
_SKETCH = Tolerance(np.full(1, 0.005), np.zeros(1))


def _posed(problem: ParticleProblem, times: np.ndarray, nodes: np.ndarray) -> ParticleProblem:
    """The problem of estimating the distribution function at these nodes and times."""
    horizon = np.asarray(times[-1], problem.equation.horizon.dtype)
    return dataclasses.replace(
        problem,
        equation=problem.equation.replace(horizon=horizon),
        question=Stationary() if np.isinf(horizon) else Times(times),
        probe=Distribution(nodes),  # type: ignore[arg-type]
    )


def _curve(nodes: CdfNodes, found: Estimate, row: int) -> Curve:
    """The curve at one time. If its error is infinite, the sampling error sets the smoothing."""
    error = found.path_error[row] if np.isfinite(found.path_error[row]).all() else found.sources["sampling"]
    return Curve(nodes.places, found.path[row, : len(nodes.places)], float(error.max()))


def _judged(curve: Curve, nodes: CdfNodes, tol: float) -> tuple[float, str, bool]:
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
    fault = fault if roughness > curve.outside else "too sharp an edge or too heavy a tail"
    reason = f"the law has {fault} for {count} nodes"
    return math.hypot(error, masses.max(initial=0)), reason, error > tol


def law_at(problem: ParticleProblem, options: Options, t: float, budget: Budget, report: Report) -> FinalLaw:
    """The law of the problem's observable at time t, which may be infinite."""
    tol, times = float(problem.tolerance.absolute[0]), np.array([t])
    # With no nodes there is nothing to refine, so this finds only a plan whose runs are sound.
    posed = _posed(problem, times, np.full(_NODES[0], np.inf))
    found = Solver(dataclasses.replace(posed, tolerance=_SKETCH), options, budget, report).run()
    cost = found.cost
    for count in _NODES:
        size = min(max(8 / tol, 4096) * math.sqrt(count / _NODES[0]), _LARGEST_SURVEY)
        survey = Survey.of(posed, found.diagnostics.plan, found.run_length, size)
        nodes, cost = nodes_for(survey.systems, count), cost + survey.cost
        found = Solver(_posed(problem, times, nodes.probed), options, budget.after(cost), report).run()
        curve, cost = _curve(nodes, found, -1), cost + found.cost
        error, reason, wants_nodes = _judged(curve, nodes, tol)
        if found.shortfall or not wants_nodes:
            break
    error = error if np.isfinite(found.path_error[-1]).all() else math.inf
    shortfall = found.shortfall or reason * (error > tol)
    return FinalLaw(curve, error, dataclasses.replace(found, cost=cost, shortfall=shortfall))


def sketch(problem: ParticleProblem, options: Options, plan: Plan, horizon: float) -> Sketch:
    """The law at even times from 0 to the horizon, as accurately as a picture needs."""
    nowhere, times = np.full(_NODES[0], np.inf), np.linspace(0, horizon, 33)

    def survey(t: float, size: int) -> Survey:
        return Survey.of(_posed(problem, np.array([t]), nowhere), plan, t, size)

    final = survey(horizon, 2**14 if (vector := math.prod(problem.equation.traits.state) > 1) else 0).systems
    nodes = nodes_for(
        [*final[:2], *(one for t in times[[1, 4, 8, 16, 24]] for one in survey(t, 0).systems)], _NODES[0]
    )
    posed = dataclasses.replace(_posed(problem, times, nodes.probed), tolerance=_SKETCH)
    found = Solver(posed, options, Budget(problem.hardware, cost=1e8), lambda *_: None).run()
    cloud = (np.concatenate([one.states for one in final]), np.concatenate([one.masses for one in final]))
    return Sketch(times, [_curve(nodes, found, row) for row in range(len(times))], cloud if vector else None)
