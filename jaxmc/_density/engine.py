"""The Fokker-Planck equation of a scalar state as an `Engine`.

A solve has two parts. `survey.py` finds a coarse mesh that suits the law and the coefficients, and
`hierarchy.py` halves it until the extrapolated values meet the tolerance. `chain.py` and `stepping.py`
hold the scheme.
"""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from jaxmc._density.hierarchy import Hierarchy
from jaxmc._density.history import MeshHistory
from jaxmc._density.long_run import settle
from jaxmc._density.mesh import Mesh
from jaxmc._density.readings import estimate_of, path_reading, reported_times
from jaxmc._density.runs import Runner
from jaxmc._density.survey import Survey, Unresolved
from jaxmc._errors import SolveError
from jaxmc._jax.keys import key_data_of
from jaxmc._model.events.base import Boundary
from jaxmc._problem import policy
from jaxmc._problem.budget import Budget
from jaxmc._problem.engine import Engine, FinalLaw, History, Report, Sketch
from jaxmc._problem.estimate import Diagnostics, Estimate
from jaxmc._problem.options import DENSITY_METHOD, Options
from jaxmc._problem.plan import Plan
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Paths, Times, question_of

_LAW_PLACES = 2048
_SKETCH_TIMES, _SKETCH_ERROR = 33, 1e-3


def _at_horizon(problem: Problem, t: float) -> Problem:
    equation = problem.equation.replace(horizon=np.asarray(t, problem.equation.horizon.dtype))
    return dataclasses.replace(problem, equation=equation, question=question_of(equation))


def _surveyed(problem: Problem, budget: Budget) -> Survey:
    horizon, question = float(problem.equation.horizon), problem.question
    # The long run starts with any horizon. So does a question about time 0 alone.
    times = np.array([1.0 if math.isinf(horizon) else horizon or 1e-12])
    times = np.append(question.times, times) if isinstance(question, Times) else times
    smallest = max(problem.tolerance.absolute.min(), policy.SMALLEST_MEAN)
    survey = Survey(Runner(problem.equation), budget, times, smallest)
    try:
        (settle if math.isinf(horizon) else Survey.adapt)(survey)
    except Unresolved as failure:
        survey.failure, survey.mesh = str(failure), survey.run.mesh
    return survey


def _for_path(problem: Problem, budget: Budget) -> tuple[Hierarchy, np.ndarray]:
    """A hierarchy that reads the answer over time, and those times."""
    survey, held = (
        _surveyed(problem, budget),
        slice(None if isinstance(problem.question, Times) else -1, None),
    )
    times = reported_times(problem, survey.mesh.times[-1])
    read = functools.partial(path_reading, problem, times)
    return Hierarchy(survey, read, lambda values: problem.tolerance.allowed(values[held])), times


class DensityEngine(Engine):
    """Finite volumes in space and implicit steps in time, with no random numbers."""

    _finest: Mesh
    """Of the last solve, on which its history is recorded."""

    methods = (DENSITY_METHOD,)

    def __init__(self, options: Options, key: object, devices: object) -> None:
        """The key is checked as particles would check it, but neither it nor the devices are used."""
        key_data_of(key)
        self._options = options

    def refusal(self, problem: Problem) -> str:
        equation, method = problem.equation, f'method="{DENSITY_METHOD}"'
        if named := self._options.for_particles():
            return f"{named} is an option of the particles, and {method} has none. Leave it out."
        size, start = math.prod(equation.traits.state), equation.initial
        lacks = {
            f"a state of {size} components": size > 1,
            "common noise, under which the density is random": equation.traits.common_noises,
            **{type(one).__name__: not isinstance(one, Boundary) for one in equation.events},
            "a start that is a function of a key, or of several random numbers": not start.has_quadrature,
        }
        what = next((what for what, is_so in lacks.items() if is_so), "")
        return what and f'{method} cannot take {what}. Use method="auto", for particles.'

    def expected_cost(self, problem: Problem) -> float:
        """It is not estimated, since this engine runs only when it is named and so has no rival."""
        return math.inf

    def solve(self, problem: Problem, budget: Budget, report: Report) -> Estimate:
        hierarchy, times = _for_path(problem, budget)
        verdict, shortfall = hierarchy.refine(budget, report)
        self._finest = hierarchy.runs[-1].mesh
        return estimate_of(problem, times, hierarchy, verdict, shortfall)

    def law(self, problem: Problem, t: float, budget: Budget, report: Report) -> FinalLaw:
        # These import SciPy, which would slow down every `import jaxmc`.
        from jaxmc._density import law
        from jaxmc._problem.curve import Curve

        problem, tol = _at_horizon(problem, t), float(problem.tolerance.absolute[0])
        survey, row = _surveyed(problem, budget), -1 if t else 0
        places = law.Pieces.of(survey.runner, survey.run, row).places(_LAW_PLACES)
        read = functools.partial(law.reading, survey.runner, places, row)
        # The rest of the tolerance is for the curve between the places.
        hierarchy = Hierarchy(
            survey, read, lambda values: np.full_like(values, policy.ACCEPTED * tol), jointly=True
        )
        verdict, shortfall = hierarchy.refine(budget, report)
        found = estimate_of(problem, hierarchy.runs[-1].mesh.times[-1:], hierarchy, verdict, shortfall)
        curve = Curve(places, found.path[0], min(float(verdict.error.max()), tol))
        roughness, where = curve.roughness()
        error = float(found.path_error.max()) + roughness + curve.outside
        steep = f"the law is too steep near {where:.4g} for a curve through {len(places)} places"
        shortfall = (shortfall or steep) if error > tol else ""
        return FinalLaw(curve, error, dataclasses.replace(found, shortfall=shortfall))

    def sketch(self, problem: Problem, plan: Plan, horizon: float) -> Sketch:
        from jaxmc._density import law

        times = np.linspace(0, horizon, _SKETCH_TIMES)
        survey = _surveyed(problem.at(Times(times)), Budget.of(None, None))
        rows = np.abs(survey.run.kept_times - times[:, None]).argmin(1)
        return Sketch(
            times, [law.sketched(survey.runner, survey.run, row, _SKETCH_ERROR) for row in rows], None
        )

    def history(self, problem: Problem, plan: Plan, times: np.ndarray) -> History:
        return MeshHistory.of(Runner(problem.equation), self._finest)

    def surrogate(
        self, problem: Problem, solved: Diagnostics, effort: int, report: Report
    ) -> tuple[Paths, np.ndarray]:
        """Four levels on a mesh of its own, and one more for each 16 times the effort.

        There is no sampling error, so the mesh's error plays its part: two groups lie to either side.
        """
        report(0.0, "")
        entries = problem.equation.traits.answer.size
        with contextlib.suppress(SolveError):
            hierarchy, _ = _for_path(problem, Budget.of(None, None))
            if not hierarchy.survey.failure:
                room = (hierarchy.runner.most_cells // hierarchy.survey.mesh.cells).bit_length()
                count = min(policy.FEWEST_LEVELS + 1 + (effort.bit_length() - 1) // 4, room)
                hierarchy.levels = [(level, level) for level in range(count)]
                values, error = hierarchy.extrapolated()
                deviation = np.asarray(hierarchy.runs[-1].records.deviation[-1])
                return np.stack([values - error, values + error], 1), deviation
        return np.full((problem.question.records + 1, 2, entries), np.nan), np.zeros(entries)
