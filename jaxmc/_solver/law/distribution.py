"""The distribution function of one component, on nodes that are fine and wide enough."""

import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np

from jaxmc._interactions.grid import Grid
from jaxmc._scheme.probes import Distribution
from jaxmc._solver.control import Report, Solver
from jaxmc._solver.law.curve import Curve
from jaxmc._solver.accuracy.estimate import Estimate
from jaxmc._solver.options import Options
from jaxmc._solver.problem import Problem
from jaxmc._solver.stability import Stabiliser

_CELLS = (256, 1024, 4096)
_NODES_SHARE = 0.45
"""The share of the tolerance for interpolation between the nodes and for mass beyond them."""
_SKETCH = {"tol": 0.005, "max_cost": 1e8, "max_seconds": None}


class FinalLaw(NamedTuple):
    """The distribution function at the horizon, with its largest error."""

    curve: Curve
    error: float
    estimate: Estimate


def _frame(problem: Problem, options: Options, component: int, times: slice) -> Grid:
    """Nodes around a survey, which reach further into the tails the finer the tolerance is."""
    grid = Grid.around(Stabiliser(problem, options).surveyed().clouds[times, :, component : component + 1])
    span = (grid.span[0] + math.log(max(0.003 / options.tol, 1)),)
    return dataclasses.replace(grid, span=span, reach=span)


def _solve(
    problem: Problem, options: Options, probe: Distribution, report: Report, start: float
) -> tuple[np.ndarray, Estimate]:
    found = Solver(dataclasses.replace(problem, probe=probe), options, report, start).run()
    # The probe puts all mass between the second node and the last but one.
    return probe.grid.axis(0, probe.cells).nodes(np)[1:-1], found


def final_law(problem: Problem, options: Options, component: int, report: Report) -> FinalLaw:
    """The law of the problem's observable, which is this component of the state."""
    start, cost, allowed = time.perf_counter(), 0.0, _NODES_SHARE * options.tol
    grid = _frame(problem, options, component, slice(-1, None))
    for cells in _CELLS:
        left = options.max_cost and max(options.max_cost - cost, 1.0)
        probe = Distribution(grid, cells)
        nodes, found = _solve(problem, dataclasses.replace(options, max_cost=left), probe, report, start)
        cost += found.cost
        curve = Curve(nodes, found.path[-1, 1:-1], found.path_error[-1, 1:-1])
        roughness, where = curve.roughness()
        if max(roughness, curve.outside) <= allowed or found.shortfall:
            break
        if curve.outside > allowed:
            grid = dataclasses.replace(grid, span=(2 * grid.span[0],), reach=(2 * grid.span[0],))
    error = math.hypot(float(found.path_error[-1].max()), max(roughness, curve.outside))
    shortfall = found.shortfall
    if error > options.tol and not shortfall:
        cause = f"has an atom or a spike near {where:.4g}" if roughness > allowed else "has too heavy a tail"
        shortfall = f"the law {cause} for {cells} nodes to follow"
    return FinalLaw(curve, error, dataclasses.replace(found, cost=cost, shortfall=shortfall))


def laws_over_time(problem: Problem, options: Options, component: int) -> list[Curve]:
    """The law at even times from 0 to the horizon, as accurately as a picture needs."""
    options = dataclasses.replace(options, **_SKETCH)  # type: ignore[arg-type]
    probe = Distribution(_frame(problem, options, component, slice(None)), _CELLS[0])
    nodes, found = _solve(problem, options, probe, lambda *_: None, time.perf_counter())
    noise = found.path_error[-1, 1:-1].max() + np.zeros(len(nodes))
    return [Curve(nodes, values[1:-1], noise / 2) for values in found.path]
