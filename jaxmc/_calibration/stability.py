"""Finding an effort at which the model can be evaluated at all."""

import math

import numpy as np

from jaxmc._calibration.effort import MOST_STEPS, Effort
from jaxmc._calibration.linearisation import mean_square
from jaxmc._calibration.predictor import Predictor
from jaxmc._errors import SolveError
from jaxmc._interactions.base import members
from jaxmc._interactions.grid import Grid
from jaxmc._solver.problem import Problem

_ROUGH = 0.1
"""The steps resolve a model once halving them changes no column by more than this share."""
_STEPS_BEFORE_TAMING = 128
_STEPS_BEFORE_FAILING = 2048


def first_effort(problem: Problem) -> Effort:
    """The least effort. Its grid, if the model can use one, is still to be moved into place."""
    state = problem.traits.state
    if not any(one.grid_cells(state) for one in members(problem.model.interaction)):
        return Effort().on(None, problem)
    return Effort().on(Grid.around(np.outer([-1.0, 1.0], np.ones(math.prod(state)))[None]), problem)


def _resolved(predictor: Predictor, effort: Effort, vector: np.ndarray) -> bool:
    observations, values = predictor.observations, predictor.values(effort, vector)
    change = predictor.values(effort.replace(steps=effort.steps // 2), vector) - values
    sizes = observations.sizes(predictor.spread(effort, vector)) ** 2 + values.mean(0) ** 2
    # Noise is not taken off the change if it is beyond all proportion, as in an unstable scheme.
    square = np.maximum(mean_square(change), 1e-3 * (change**2).mean(0))
    return bool((observations.by_column(square) <= _ROUGH**2 * observations.by_column(sizes)).all())


def _failure(predictor: Predictor, effort: Effort, vector: np.ndarray) -> SolveError:
    broken = ~np.isfinite(predictor.runs(effort, vector).path).all((0, 2))
    when = predictor.horizon * (broken.argmax() / effort.steps if broken.any() else 1)
    return SolveError(
        f"With {predictor.parameters.describe(vector)}, the model is not finite by t = {when:.3g}, even with "
        f"{effort.steps} tamed steps. Either it explodes, or a function leaves its domain, as a square root "
        "of a negative number does. Start from other values, set bounds, or clip the function's argument; "
        "solve names the cause."
    )


def steadied(predictor: Predictor, effort: Effort, vector: np.ndarray) -> Effort:
    """The effort, with a grid in place and enough steps to stay finite and roughly right at `vector`."""
    while True:
        effort = predictor.regridded(effort, vector)
        finite = np.isfinite(predictor.values(effort.light(), vector)).all()
        if finite and effort.steps < MOST_STEPS and not _resolved(predictor, effort.light(), vector):
            effort = effort.replace(steps=2 * effort.steps)
        elif finite and np.isfinite(predictor.values(effort, vector)).all():
            return effort
        elif effort.steps >= _STEPS_BEFORE_TAMING and not effort.tamed:
            effort = effort.replace(tamed=True)
        elif effort.steps < _STEPS_BEFORE_FAILING:
            effort = effort.replace(steps=2 * effort.steps)
        else:
            raise _failure(predictor, effort, vector)
