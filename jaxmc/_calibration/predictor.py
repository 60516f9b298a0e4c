"""The model's curves: once from the solver, to a tolerance, and then cheaply at parameters nearby."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from jaxmc._calibration.observations import Observations
from jaxmc._calibration.parameters import Parameters
from jaxmc._equation.freezing import param_leaves
from jaxmc._equation.plan import Plan, rungs
from jaxmc._errors import SolveError
from jaxmc._methods.richardson import extrapolated
from jaxmc._scheme.steps import SCHEMES
from jaxmc._solver.control import Solver
from jaxmc._solver.design import Job
from jaxmc._solver.options import Options
from jaxmc._solver.problem import Problem
from jaxmc._solver.questions import Paths, Times, Tolerance
from jaxmc._solver.running.executor import Executor

_FEWEST_INTERVALS, _MOST_INTERVALS = 16, 128
_LIGHT_PARTICLES = 1024


def _knots(observed: np.ndarray) -> np.ndarray:
    """Times that every run passes through: the observed ones, thinned if many and filled in if few."""
    times = np.unique(observed) if observed.any() else np.ones(1)
    knots = Times(times[:: -1 - (len(times) - 1) // _MOST_INTERVALS][::-1]).nodes
    places = np.linspace(0, len(knots) - 1, max(len(knots), _FEWEST_INTERVALS + 1))
    return np.interp(places, np.arange(len(knots)), knots)


@dataclasses.dataclass(frozen=True, eq=False)
class _Minimum(Times):
    """Asks the solver for the fitted parameters, as a linear function of the curves, and for the curves."""

    response: np.ndarray
    """By parameter, time and entry."""

    def held(self, paths: Paths) -> Paths:
        curves = paths.swapaxes(0, 1).reshape(paths.shape[1], -1)
        return np.hstack([curves @ self.response.reshape(len(self.response), -1).T, curves])[None]

    def held_errors(self, errors: np.ndarray) -> np.ndarray:
        return np.append(np.abs(self.response).sum(1) @ errors, np.tile(errors, len(self.times)))


class Solved(NamedTuple):
    """The solver's answer at one vector of parameters."""

    curves: np.ndarray
    curve_errors: np.ndarray
    parameter_errors: np.ndarray
    plan: Plan
    replicates: int
    shortfall: str


class Predictor:
    """Curves are by knot, then any group of replicates, then entry."""

    def __init__(
        self, problem: Problem, parameters: Parameters, data: Observations, pulse: Callable[[], None]
    ) -> None:
        self.parameters, self.data, self._pulse = parameters, data, pulse
        self.knots = _knots(data.times)
        horizon = np.asarray(self.knots[-1], problem.equation.horizon.dtype)
        equation = problem.equation.replace(horizon=horizon)
        self.problem = dataclasses.replace(problem, equation=equation, question=Times(self.knots))
        self.spline = CubicSpline(self.knots, np.eye(len(self.knots)))
        """From times to the weight of each knot."""
        self._weights = self.spline(data.times)
        self.light = functools.lru_cache(4)(self._light)

    def observed(self, curves: np.ndarray) -> np.ndarray:
        """The values that the data are compared with, along the last axis."""
        return np.einsum("nk,k...n->...n", self._weights, curves[..., self.data.columns])

    def _problem(self, vector: np.ndarray, **changes: object) -> Problem:
        equation = self.problem.equation.replace(params=param_leaves(self.parameters.params(vector)))
        return dataclasses.replace(self.problem, equation=equation, **changes)  # type: ignore[arg-type]

    def solved(
        self, vector: np.ndarray, response: np.ndarray, allowed: np.ndarray, rough: np.ndarray, seconds: float
    ) -> Solved:
        """With `response @ observed` held to `allowed`, and each entry of the curves to `rough`."""
        count, entries = len(vector), np.eye(len(rough))[self.data.columns]
        question = _Minimum(self.knots, np.stack([(row * self._weights.T) @ entries for row in response]))
        tolerance = Tolerance(np.append(allowed, np.tile(rough, len(self.knots))), np.zeros(()))
        problem = self._problem(vector, question=question, tolerance=tolerance)
        try:
            found = Solver(
                problem, Options(sampler="sobol", max_seconds=seconds), lambda *_: self._pulse()
            ).run()
        except SolveError as error:
            where = self.parameters.describe(vector)
            raise SolveError(f"With {where}, the model is not finite or cannot be solved. {error}") from None
        curves, errors = (part[0, count:].reshape(-1, len(rough)) for part in (found.path, found.path_error))
        return Solved(
            curves, errors, found.path_error[0, :count], found.plan, found.replicates, found.shortfall
        )

    def _light(self, vector: tuple[float, ...], plan: Plan, replicates: int) -> tuple[Paths, np.ndarray]:
        """Curves from a small version of the plan, and the observable's spread at the last time.

        The noise is the same for every vector, and independent of the solver's, which the slopes multiply.
        """
        particles = plan.particles[0][0]
        small = plan.replace(particles=max(particles // 8, min(particles, _LIGHT_PARTICLES)))
        jobs = [Job(rung, self.knots[-1]) for rung in rungs(small, 3)[1:]]
        executor = Executor(self._problem(np.array(vector), words=~self.problem.words))
        executor.run(jobs, replicates, lambda _: self._pulse() or True)
        tallies = [executor.tallies[job] for job in jobs]
        runs = [tally.paths() * (1 if tally.finite else np.nan) for tally in tallies]
        spread = np.nan_to_num(tallies[0].final.values.std(0), posinf=0.0)
        return extrapolated(runs, 1, SCHEMES[plan.scheme].order)[0], spread
