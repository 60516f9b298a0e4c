"""The model's curves: once from the solver, to a tolerance, and then cheaply at parameters nearby."""

import dataclasses
import functools

import numpy as np

from jaxmc._errors import SolveError
from jaxmc._inference.observations import Observations
from jaxmc._inference.parameters import Parameters
from jaxmc._model.freezing import param_leaves
from jaxmc._problem.budget import Budget
from jaxmc._problem.engine import Engine, Report
from jaxmc._problem.estimate import Diagnostics
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Paths, Times, Tolerance

_FEWEST_INTERVALS, _MANY_TIMES = 16, 4096
"""The fewest draw a smooth curve. Each time costs a step, so more than many are thinned at first."""
_GOLDEN = (5**0.5 - 1) / 2


def _knots(observed: np.ndarray, most: int) -> np.ndarray:
    """Times that every run passes through: the observed ones, filled in if few and thinned to the `most`.

    They are thinned unevenly, by the golden ratio's multiples, so that no period of the curves is aliased.
    """
    times = np.unique(observed) if observed.any() else np.ones(1)
    if len(times) > most:
        strata = np.arange(most)
        times = np.unique(times[-1 - ((strata + strata * _GOLDEN % 1) * len(times) / most).astype(int)])
    knots = Times(times).nodes
    places = np.linspace(0, len(knots) - 1, max(len(knots), _FEWEST_INTERVALS + 1))
    return np.interp(places, np.arange(len(knots)), knots)


def _neighbours(knots: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knot to each side of each time, and its weight in linear interpolation."""
    before = np.searchsorted(knots[1:-1], times)
    share = (times - knots[before]) / np.diff(knots)[before]
    return np.stack([before, before + 1]), np.stack([1 - share, share])


@dataclasses.dataclass(frozen=True, eq=False)
class _Minimum(Times):
    """The question of a fit: its parameters, as a linear function of the curves, and then the curves."""

    response: np.ndarray
    """The derivatives of the parameters, by parameter, time and entry of the curves."""

    def held(self, paths: Paths) -> Paths:
        curves = paths.swapaxes(0, 1).reshape(paths.shape[1], -1)
        return np.hstack([curves @ self.response.reshape(len(self.response), -1).T, curves])[None]

    def held_errors(self, errors: np.ndarray) -> np.ndarray:
        return np.append(np.abs(self.response).sum(1) @ errors, np.tile(errors, len(self.times)))


@dataclasses.dataclass(frozen=True, eq=False)
class Solved:
    """The solver's answer at one vector of parameters."""

    curves: np.ndarray
    curve_errors: np.ndarray
    parameter_errors: np.ndarray
    diagnostics: Diagnostics
    shortfall: str


class Predictor:
    """Finds the model's curves, which are arrays by knot, then any group of replicates, then entry."""

    def __init__(
        self, problem: Problem, engine: Engine, parameters: Parameters, data: Observations, report: Report
    ) -> None:
        self.parameters, self.data, self._engine, self._report = parameters, data, engine, report
        self.problem, self._most_times = problem, _MANY_TIMES // 2
        self.surrogate = functools.lru_cache(4)(self._surrogate)
        self.refine()

    def refine(self) -> None:
        """Let twice as many of the observed times be knots."""
        self._most_times *= 2
        self.knots = _knots(self.data.times, self._most_times)
        self.problem = self.problem.at(Times(self.knots))

    def observed(self, curves: np.ndarray, stride: int = 1) -> np.ndarray:
        """The values that the data are compared with, along the last axis, from every `stride`-th knot."""
        places, weights = _neighbours(self.knots[::stride], self.data.times)
        return np.einsum("kn,kn...->...n", weights, curves[stride * places, ..., self.data.columns])

    def interpolation_errors(self, curves: np.ndarray) -> np.ndarray:
        """For each observed value that is not at a knot, what it would lose with half of the knots."""
        between = ~np.isin(self.data.times, self.knots)
        return between * np.abs(self.observed(curves) - self.observed(curves, 2))

    def _problem(self, vector: np.ndarray, **changes: object) -> Problem:
        equation = self.problem.equation.replace(params=param_leaves(self.parameters.params(vector)))
        return dataclasses.replace(self.problem, equation=equation, **changes)  # type: ignore[arg-type]

    def solved(
        self, vector: np.ndarray, response: np.ndarray, tol: np.ndarray, curve_tol: np.ndarray, budget: Budget
    ) -> Solved:
        """A solve that holds `response @ observed` to `tol`, and each entry of the curves to `curve_tol`."""
        count, (places, weights) = len(vector), _neighbours(self.knots, self.data.times)
        question = _Minimum(self.knots, np.zeros((count, len(self.knots), len(curve_tol))))
        for total, row in zip(question.response, response, strict=True):
            np.add.at(total, (places, self.data.columns), row * weights)
        tolerance = Tolerance(np.append(tol, np.tile(curve_tol, len(self.knots))), np.zeros(()))
        problem = self._problem(vector, question=question, tolerance=tolerance)
        try:
            found = self._engine.solve(problem, budget, self._report)
        except SolveError as error:
            where = self.parameters.describe(vector)
            raise SolveError(f"With {where}, the model is not finite or cannot be solved. {error}") from None
        curves, errors = (
            part[0, count:].reshape(-1, len(curve_tol)) for part in (found.path, found.path_error)
        )
        return Solved(curves, errors, found.path_error[0, :count], found.diagnostics, found.shortfall)

    def _surrogate(self, vector: tuple[float, ...], solved: Solved, effort: int) -> tuple[Paths, np.ndarray]:
        return self._engine.surrogate(
            self._problem(np.array(vector)), solved.diagnostics, effort, self._report
        )
