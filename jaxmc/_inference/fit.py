"""Nonlinear least squares by trust-region Gauss-Newton steps, on a surrogate that the solver corrects.

Near a linearisation point θ₀, the model's curves are E(θ) = solved(θ₀) + surrogate(θ) - surrogate(θ₀). The
minimum of their loss is the next θ₀. The solver is asked for that minimum, as a linear function of the
curves, so its error control holds the parameters themselves to the tolerance.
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

_MOST_SOLVES, _MOST_TRIALS, _MOST_RESCALINGS, _MOST_EFFORT = 16, 100, 8, 64
"""These only end a fit that gets nowhere. At the greatest effort a surrogate costs about a whole solve."""
_NO_TOLERANCE = 1e30
_DIFFERENCE, _WIDE_DIFFERENCE = 0.025, 0.1
"""Difference steps, over a parameter's scale. Coupled paths part at walls and jumps, which need the wider."""
_CURVE_RTOL = 0.02
"""Whatever the parameters need, the observed curves are right to this share of their size, for the plot."""
_NEAR_ZERO, _FAR_FROM_ZERO = 0.1, 2.0
"""Limits on a parameter's scale, over the change in it that moves the curves by their range. The lower lets
zero be crossed and fitted. At the upper, a difference step moves the curves by 5% of their range."""
_LEAST_ROUNDINGS = 16
"""A parameter's difference step and tolerance are at least this many times its rounding error."""
_SURROGATE_ERROR = 1 / 24
"""The share of a move that is counted as its error, since the surrogate's slopes have coarser time steps."""
_SHORT_STEP = 0.05
"""Within two difference steps, the gradients at a step's ends give the change in the loss best."""


def _decrease(point: Linearisation, trial: Linearisation, step: np.ndarray) -> float:
    """By how much half the loss fell."""
    measured = (point.loss - trial.loss) / 2 if trial.finite else -np.inf
    if not trial.finite or np.abs(step).max() > _SHORT_STEP:
        return measured
    # The loss is rounded, and for an indicator it is a staircase, so the trapezoidal rule is more exact.
    return max(measured, -float(step @ (point.gradient + trial.gradient * point.scale / trial.scale)) / 2)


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
        self.budget, self._progress, self._effort = budget, (0.0, "compiling"), 1
        self.predictor = Predictor(problem, engine, parameters, data, lambda *_: report(*self._progress))
        self._floor = _NEAR_ZERO * np.where(parameters.start != 0, np.abs(parameters.start), 1.0)
        self._cap = np.inf * self._floor
        self._curve_tol = np.full(problem.equation.traits.observed.size, _NO_TOLERANCE)
        self.has_jumps = not all(event.differentiable for event in problem.equation.events)
        self._difference = _WIDE_DIFFERENCE if self.has_jumps else _DIFFERENCE
        self.losses: list[float] = []

    def curves(self, vector: np.ndarray) -> np.ndarray:
        """The corrected surrogate, by knot, group of replicates and entry."""
        return self.predictor.surrogate(tuple(vector), self.solved, self._effort)[0] + self._correction

    def _linearised(self, vector: np.ndarray) -> Linearisation:
        """Central differences on common random numbers, which see jumps and stay within the bounds."""

        def residuals(at: np.ndarray) -> np.ndarray:
            return self._factors * (self.predictor.observed(self.curves(at)) - self.data.values)

        scale, own = self._scale(vector), residuals(vector)
        step = self._difference * scale
        low, high = self.parameters.within(vector, step, step)
        below, above = (
            np.stack([residuals(vector + one) for one in np.diag(end)], -1) for end in (low, high)
        )
        changes = np.linalg.norm([(side - own[..., None]).mean(0) for side in (below, above)], axis=1)
        jacobians, effects = (above - below) / (high - low) * scale, changes.max(0) / np.maximum(high, -low)
        return Linearisation(
            vector, scale, own, jacobians, self._difference, effects, self.parameters, self.data
        )

    def _scale(self, vector: np.ndarray) -> np.ndarray:
        """The unit of each parameter's steps and tolerance: its value, or less if its effect is large.

        So a parameter far from its origin, such as a temperature in kelvin, is resolved like any other.
        """
        resolved = _LEAST_ROUNDINGS * np.finfo(float_type()).eps / min(self.tol, self._difference)
        return np.maximum(
            np.abs(vector).clip(max=np.maximum(self._cap, resolved * np.abs(vector))), self._floor
        )

    def _recentred(self, vector: np.ndarray) -> Linearisation:
        """The linearisation where the latest solve was, with the correction and the scales that it gives."""
        surrogate, spread = self.predictor.surrogate(tuple(vector), self.solved, self._effort)
        self._correction, sizes = self.solved.curves[:, None] - surrogate, self.data.sizes(spread)
        self._factors = 1 / sizes if self.data.root_weights is None else self.data.root_weights
        self.magnitudes = self._factors * sizes
        self.residual_errors = self._factors * np.abs(self.predictor.observed(self.solved.curve_errors))
        predicted = self.predictor.observed(self.solved.curves)
        reached = np.maximum(sizes, np.abs(predicted))
        self._curve_tol[self.data.columns] = _CURVE_RTOL * self.data.sizes(spread, reached)
        # The range of the curves and the data does not depend on their origin, as their size does.
        ranges = np.maximum(np.ptp(self.solved.curves, axis=0), spread)[self.data.columns]
        extent = np.linalg.norm(self._factors * np.maximum(ranges, np.abs(predicted - self.data.values)))
        finite_within = np.inf * self._floor
        for _ in range(_MOST_RESCALINGS):
            point = self._linearised(vector)
            finite_within = np.where(np.isfinite(point.effects), finite_within, point.scale / 100)
            # This change in a parameter would move the curves by their whole range.
            typical = np.fmin((extent or np.linalg.norm(self.magnitudes)) / point.effects, finite_within)
            self._floor = np.clip(_NEAR_ZERO * typical, self._floor / 100, self._floor)
            self._cap = np.maximum(_FAR_FROM_ZERO * typical, point.scale / 100)
            if point.finite and (point.scale <= 2 * self._scale(vector)).all():
                break
        if not point.finite:
            raise SolveError(
                f"The model is finite at {self.parameters.describe(vector)}, but not at values close by, "
                "so it has no derivative there. Set bounds, or start elsewhere."
            )
        return point

    def _descended(self, point: Linearisation) -> Linearisation:
        """Trust-region steps, until the point is a minimum, no step helps, or the time is up."""
        radius = 0.5
        for _ in range(_MOST_TRIALS):
            self.losses.append(point.loss)
            fraction, where = self._progress[0], self.parameters.describe(point.vector)[:60]
            self._progress = (fraction + 0.05 * (0.9 - fraction), f"loss {point.loss:.3g} at {where}")
            if self.late or radius < self.tol / 100 or point.is_minimum(self.tol, self.magnitudes):
                break
            # A parameter changes sign only once it is near zero.
            reach, distance = radius * point.scale, np.abs(point.vector)
            inward = np.where(distance > self._floor, np.minimum(reach, 0.7 * distance), reach)
            down, up = (np.where(side * point.vector > 0, inward, reach) for side in (1, -1))
            low, high = (end / point.scale for end in self.parameters.within(point.vector, down, up))
            step = self._stepper(point.gradient, point.root, low, high)
            if not (expected := -point.gradient @ step - np.sum((point.root @ step) ** 2) / 2) > 0:
                break
            trial = self._linearised(point.vector + step * point.scale)
            # As usual, the region grows if the loss fell about as predicted, and shrinks if by far less.
            gain, length = _decrease(point, trial, step) / expected, np.abs(step).max()
            radius = np.clip(2 * length, radius, 8.0) if gain > 0.7 else radius if gain > 0.25 else length / 3
            point = trial if gain > 0 else point
        return point

    @property
    def late(self) -> bool:
        return self.budget.seconds_left < 0

    def run(self) -> None:
        """Solve and descend in turn, until the numerical error of the minimum is within its target."""
        centre, stalls, too_few_knots = self.parameters.start, 0, False
        response = np.zeros((len(centre), len(self.data.values)))
        allowed = np.full(len(centre), _NO_TOLERANCE)
        for _ in range(_MOST_SOLVES):
            if too_few_knots:
                self.predictor.refine()
            # A solve leaves some of the time for the descent after it.
            budget = Budget(self.budget.hardware, max(0.7 * self.budget.seconds_left, 1e-9))
            self.solved = self.predictor.solved(centre, response, allowed, self._curve_tol, budget)
            self.point = point = self._descended(self._recentred(centre))
            asked, response = response, point.response * point.scale[:, None] * self._factors
            # What the solver did not measure, because the response has changed since, is bounded.
            unmeasured = np.minimum(np.abs(response - asked), np.abs(response)) / self._factors
            move, self.target = np.abs(point.vector - centre), point.target(self.tol) * point.scale
            sampling, left = point.sampling_error * point.scale, point.newton_step * point.scale
            solver = self.solved.parameter_errors, unmeasured @ self.residual_errors
            thinning = np.abs(response) @ self.predictor.interpolation_errors(self.solved.curves)
            self.errors = np.linalg.norm([*solver, sampling, _SURROGATE_ERROR * move, left, thinning], axis=0)
            self.at_minimum = point.is_minimum(self.tol, self.magnitudes)
            self.inconclusive = point.is_inconclusive(self.magnitudes)
            stalls = 0 if self.at_minimum else stalls + 1
            # The solver has 0.9 of the target. In quadrature that leaves 0.4 for the surrogate's sampling
            # error, or a third for the error of a move or of interpolation.
            noisy = self.inconclusive or (sampling > 0.4 * self.target).any()
            near = (_SURROGATE_ERROR * move <= self.target / 3).all()
            too_few_knots = (thinning > self.target / 3).any()
            grows = (noisy or not self.at_minimum) and self._effort < _MOST_EFFORT
            done = self.at_minimum and (self.errors <= self.target).all() and asked.any() == response.any()
            stuck = stalls > 2 or self.solved.shortfall or self.late
            if stuck or (done and not (self.inconclusive and grows)):
                break
            self._effort *= 4 if grows and (near or not self.at_minimum) else 1
            rounding = 8 * np.finfo(float_type()).eps * np.abs(response) @ (self.magnitudes / self._factors)
            # After a long move another is likely, so the full accuracy waits.
            centre, allowed = point.vector, np.max([0.9 * self.target, move / 50, rounding], axis=0)
