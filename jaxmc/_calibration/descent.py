"""Trust-region descent on the objective of one effort."""

from collections.abc import Callable

import numpy as np
import optax

from jaxmc._calibration.linearisation import Linearisation
from jaxmc._calibration.objective import Objective

_MOST_TRIALS = 100
_SHORT = 0.05
"""Over a step this short, the gradients at its ends give the change in the loss best."""


def _box(objective: Objective, point: Linearisation, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The steps that are trusted. A parameter changes sign only once it is near zero."""
    towards_zero = np.where(np.abs(point.vector) > objective.floor, min(radius, 0.7), radius)
    down, up = (
        np.where(point.vector > 0, towards_zero, radius),
        np.where(point.vector < 0, towards_zero, radius),
    )
    low, high = objective.predictor.parameters.within(point.vector, down * point.size, up * point.size)
    return low / point.size, high / point.size


def _decrease(point: Linearisation, trial: Linearisation, step: np.ndarray) -> float:
    """By how much half the loss fell."""
    if not trial.finite:
        return -np.inf
    measured = (point.loss - trial.loss) / 2
    if np.abs(step).max() > _SHORT:
        return measured
    # The loss itself is too rough here: it is rounded, and for an indicator it is a staircase.
    return max(measured, -float(step @ (point.gradient + trial.gradient * point.size / trial.size)) / 2)


def descend(
    objective: Objective,
    point: Linearisation,
    optimizer: optax.GradientTransformationExtraArgs,
    proceed: Callable[[Linearisation], bool],
) -> Linearisation:
    """Step until the point has settled, no step helps, or `proceed`, which sees each point, says stop."""
    radius, state = 0.5, optimizer.init(point.vector)
    going = proceed(point)
    for _ in range(_MOST_TRIALS):
        if not going or radius < objective.tol / 100 or objective.standing(point).settled:
            break
        low, high = _box(objective, point, radius)
        update, state = optimizer.update(point.gradient, state, root=point.root, low=low, high=high)
        step = np.asarray(update)
        expected = -point.gradient @ step - np.sum((point.root @ step) ** 2) / 2
        if not expected > 0:
            break
        trial = objective.at(point.vector + step * point.size)
        gain, length = _decrease(point, trial, step) / expected, np.abs(step).max()
        if not gain > 0.25:
            radius = length / 3
        elif gain > 0.7:
            radius = min(max(radius, 2 * length), 8.0)
        if gain > 0:
            point = trial
        going = proceed(point)
    return point
