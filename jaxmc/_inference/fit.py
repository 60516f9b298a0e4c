"""The fit: solve at an anchor, descend on light runs from there, and repeat until the anchor is the minimum.

E(θ) = solved(θ₀) + light(θ) - light(θ₀). The solver is asked for the minimum's own linear response to
the curves, so its error control holds the parameters themselves to the tolerance.
"""

import numpy as np

from jaxmc._errors import SolveError
from jaxmc._inference.linearisation import Linearisation
from jaxmc._inference.observations import Observations
from jaxmc._inference.optimisers import Stepper
from jaxmc._inference.parameters import Parameters
from jaxmc._inference.predictor import Predictor, Solved
from jaxmc._jax.tracing.values import float_type
from jaxmc._problem.budget import Budget
from jaxmc._problem.engine import Engine, Report
from jaxmc._problem.problem import Problem

_MOST_ANCHORS, _MOST_TRIALS, _MOST_BOOST = 16, 100, 64
_ANY_ERROR = 1e30
_DIFFERENCE, _WIDE_DIFFERENCE = 0.025, 0.1
"""Shares of a parameter's size. Paths on shared noise part at a wall or a jump, so a short one is noisy."""
_ROUGH = 0.02
"""Whatever the parameters need, the observed curves are right to this share of their size."""
_NEAR_ZERO = 0.1
"""A parameter's size is at least this share of its usual size, so that zero can be crossed and fitted."""
_REACH = 8
"""Light runs are trusted over a move of this many times the error allowed."""
_SHORT = 0.05
"""Over a step this short, the gradients at its ends give the change in the loss best."""


def _decrease(point: Linearisation, trial: Linearisation, step: np.ndarray) -> float:
    """By how much half the loss fell."""
    measured = (point.loss - trial.loss) / 2 if trial.finite else -np.inf
    if not trial.finite or np.abs(step).max() > _SHORT:
        return measured
    # The loss itself is too rough here: it is rounded, and for an indicator it is a staircase.
    return max(measured, -float(step @ (point.gradient + trial.gradient * point.size / trial.size)) / 2)


class Fit:
    """One calibration. After `run`, `point` is where it ended, and `errors` its numerical errors there."""

    solved: Solved

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        parameters: Parameters,
        data: Observations,
        stepper: Stepper,
        tol: float,
        budget: Budget,
        report: Report,
    ) -> None:
        self.parameters, self.data, self.tol, self._stepper = parameters, data, tol, stepper
        self._budget, self._progress = budget, (0.0, "compiling")
        self.predictor = Predictor(problem, engine, parameters, data, lambda *_: report(*self._progress))
        self._floor = _NEAR_ZERO * np.where(parameters.start != 0, np.abs(parameters.start), 1.0)
        self._boost = 1
        self.paths_part = not all(event.differentiable for event in problem.equation.events)
        self.losses: list[float] = []

    @property
    def seconds_left(self) -> float:
        return self._budget.seconds_left

    def _light(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.predictor.surrogate(tuple(vector), self.solved, self._boost)

    def curves(self, vector: np.ndarray) -> np.ndarray:
        """By knot, group of replicates and entry."""
        return self._light(vector)[0] + self._offset

    def _at(self, vector: np.ndarray) -> Linearisation:
        """Derivatives are central differences on shared noise, which see jumps and stay within the bounds."""

        def residuals(at: np.ndarray) -> np.ndarray:
            return self._factors * (self.predictor.observed(self.curves(at)) - self.data.values)

        size, own = np.maximum(np.abs(vector), self._floor), residuals(vector)
        difference = _WIDE_DIFFERENCE if self.paths_part else _DIFFERENCE
        low, high = map(np.diag, self.parameters.within(vector, difference * size, difference * size))
        slopes = [
            (residuals(vector + up) - residuals(vector + down)) / (up - down).sum()
            for down, up in zip(low, high, strict=True)
        ]
        jacobians = np.stack(slopes, -1) * size
        return Linearisation(vector, size, own, jacobians, difference, self.parameters, self.data)

    def _anchored(self, vector: np.ndarray) -> Linearisation:
        """Take the offset and the scales from the latest solve."""
        light, spread = self._light(vector)
        self._offset, sizes = self.solved.curves[:, None] - light, self.data.sizes(spread)
        self._factors = 1 / sizes if self.data.root_weights is None else self.data.root_weights
        self.magnitudes = self._factors * sizes
        self.residual_errors = self._factors * np.abs(self.predictor.observed(self.solved.curve_errors))
        reached = np.maximum(sizes, np.abs(self.predictor.observed(self.solved.curves)))
        self._rough = np.full(len(spread), _ANY_ERROR)
        np.minimum.at(self._rough, self.data.columns, _ROUGH * self.data.sizes(spread, reached))
        for _ in range(4):
            # A parameter's usual size is its start, unless far less would change the model's values wholly.
            point = self._at(vector)
            slopes = np.linalg.norm(point.jacobians.mean(0), axis=0) / point.size
            usual = np.where(np.isfinite(slopes), np.linalg.norm(self._factors * reached) / slopes, 0)
            self._floor = np.clip(_NEAR_ZERO * usual, self._floor / 100, self._floor)
            if point.finite and (point.size <= 2 * np.maximum(np.abs(vector), self._floor)).all():
                break
        if not point.finite:
            raise SolveError(
                f"The model is finite at {self.parameters.describe(vector)}, but not at values close by, "
                "so it has no derivative there. Set bounds, or start elsewhere."
            )
        return point

    def _descended(self, point: Linearisation, tol: float) -> Linearisation:
        """Trust-region steps, until the point has settled, no step helps, or the time is up."""
        radius = 0.5
        for _ in range(_MOST_TRIALS):
            self.losses.append(point.loss)
            fraction, where = self._progress[0], self.parameters.describe(point.vector)[:60]
            self._progress = (fraction + 0.05 * (0.9 - fraction), f"loss {point.loss:.3g} at {where}")
            if self.seconds_left < 0 or radius < self.tol / 100 or point.settled(tol, self.magnitudes):
                break
            # A parameter changes sign only once it is near zero.
            inward = np.where(np.abs(point.vector) > self._floor, min(radius, 0.7), radius)
            down, up = (np.where(side * point.vector > 0, inward, radius) * point.size for side in (1, -1))
            low, high = (end / point.size for end in self.parameters.within(point.vector, down, up))
            step = self._stepper(point.gradient, point.root, low, high)
            if not (expected := -point.gradient @ step - np.sum((point.root @ step) ** 2) / 2) > 0:
                break
            trial = self._at(point.vector + step * point.size)
            gain, length = _decrease(point, trial, step) / expected, np.abs(step).max()
            radius = (
                min(max(radius, 2 * length), 8.0) if gain > 0.7 else radius if gain > 0.25 else length / 3
            )
            point = trial if gain > 0 else point
        return point

    def run(self) -> None:
        anchor, stalls = self.parameters.start, 0
        response, allowed = np.zeros((len(anchor), len(self.data.values))), np.full(len(anchor), _ANY_ERROR)
        self._rough = np.full(self.predictor.problem.equation.traits.observed.size, _ANY_ERROR)
        for _ in range(_MOST_ANCHORS):
            budget = Budget(self._budget.hardware, max(0.7 * self.seconds_left, 1e-9))
            self.solved = self.predictor.solved(anchor, response, allowed, self._rough, budget)
            self.point = point = self._descended(self._anchored(anchor), self.tol)
            asked, response = response, point.response * point.size[:, None] * self._factors
            # What the solver did not measure, because the response has changed since, is bounded.
            unmeasured = np.minimum(np.abs(response - asked), np.abs(response)) / self._factors
            solver = np.hypot(self.solved.parameter_errors, unmeasured @ self.residual_errors)
            move, self.target = np.abs(point.vector - anchor), point.target(self.tol) * point.size
            light = np.hypot(point.sampling_error * point.size, move / (3 * _REACH))
            self.errors = np.linalg.norm([solver, light, point.remaining * point.size], axis=0)
            self.settled, self.faint = point.settled(self.tol, self.magnitudes), point.faint(self.magnitudes)
            stalls = 0 if self.settled else stalls + 1
            noisy = self.faint or (point.sampling_error * point.size > 0.4 * self.target).any()
            grows = (noisy or not self.settled) and self._boost < _MOST_BOOST
            done = self.settled and (self.errors <= self.target).all() and asked.any() == response.any()
            if (done and not (self.faint and grows)) or stalls > 2 or self.solved.shortfall:
                break
            if self.seconds_left < 0:
                break
            near = (move <= _REACH * self.target).all()
            self._boost *= 4 if grows and (near or not self.settled) else 1
            rounding = 8 * np.finfo(float_type()).eps * np.abs(response) @ (self.magnitudes / self._factors)
            # After a long move another is likely, so the full effort waits.
            anchor, allowed = point.vector, np.max([0.9 * self.target, move / 50, rounding], axis=0)
