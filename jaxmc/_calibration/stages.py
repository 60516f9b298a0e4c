"""The fit: descend on a cheap objective, measure its errors in the parameters, refine, and repeat."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc._calibration.descent import descend
from jaxmc._calibration.effort import Effort
from jaxmc._calibration.linearisation import Linearisation, mean_square, noise_of
from jaxmc._calibration.objective import Objective, Standing
from jaxmc._calibration.observations import Observations
from jaxmc._calibration.optimisers import gauss_newton, repeated
from jaxmc._calibration.parameters import Parameters
from jaxmc._calibration.predictor import Predictor
from jaxmc._calibration.stability import first_effort, steadied
from jaxmc._errors import SolveError
from jaxmc._solver.devices import Devices
from jaxmc._solver.problem import Problem

_MOST_STAGES = 24
_SECOND_LOOKS = 2
"""How often the sample grows eightfold to see whether a blind direction is only a faint one."""
_FAINT = 1e-4
"""Doubling a parameter that changes the values by less than this share is no change."""


@dataclasses.dataclass(frozen=True)
class Stage:
    """Where the descent at one effort ended."""

    objective: Objective
    point: Linearisation
    standing: Standing
    errors: dict[str, np.ndarray]
    """The numerical error of each parameter by source, in units of its size."""
    residual_errors: np.ndarray
    """The squared numerical error of each weighted residual."""

    @classmethod
    def of(cls, objective: Objective, point: Linearisation) -> "Stage":
        standing = objective.standing(point)
        errors, squares = {"sampling": standing.sampling}, noise_of(point.residuals)
        for source, bias in objective.biases(point.vector).items():
            moves = point.response(bias, standing.free)
            square = mean_square(moves)
            error = np.where(np.isfinite(square), np.sqrt(np.maximum(square, 0)), np.inf)
            # Where a bias cannot be told from noise, it is more samples that would settle the matter.
            unclear = square < 5 * noise_of(moves)
            errors[source] = np.where(unclear, 0.0, error)
            errors["sampling"] = np.hypot(errors["sampling"], np.where(unclear, error, 0.0))
            squares = squares + bias.mean(0) ** 2
        return cls(objective, point, standing, errors, squares)

    @property
    def numerical_error(self) -> np.ndarray:
        """All sources together, with the step that was not taken."""
        return np.linalg.norm([self.standing.remaining, *self.errors.values()], axis=0)

    @property
    def shortfall(self) -> float:
        """The numerical error over its target, for the worst parameter."""
        return float((np.linalg.norm(list(self.errors.values()), axis=0) / self.standing.target).max() / 0.95)

    def excess(self) -> dict[str, float]:
        """The factor by which each source of error must fall. Sampling, the dearest, has most room."""
        if self.shortfall <= 1:
            return {}
        room = {source: 0.7 if source == "sampling" else 0.35 for source in self.errors}
        ratios = {
            s: float((error / self.standing.target).max()) / room[s] for s, error in self.errors.items()
        }
        return {source: ratio for source, ratio in ratios.items() if ratio > 1}

    @property
    def may_be_faint(self) -> bool:
        """Whether noise, and not the model, could be why some direction looks blind."""
        noise = np.trace(self.point.blind.T @ self.point.jacobian_noise @ self.point.blind)
        return bool(16 * noise > np.sum((_FAINT * self.objective.magnitudes) ** 2))


class Fit:
    """One calibration. After `run`, `losses` is its history and `timed_out` says if the clock ended it."""

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        observations: Observations,
        devices: Devices,
        *,
        tol: float,
        max_seconds: float,
        optimizer: Any,
        report: Callable[[float, str], None],
    ) -> None:
        self._optimizer = gauss_newton() if optimizer is None else repeated(optimizer)
        self._tol, self._deadline = tol, time.monotonic() + max_seconds
        self._fraction, self._text = 0.0, "compiling"
        self.predictor = Predictor(
            problem, parameters, observations, devices, lambda: report(self._fraction, self._text)
        )
        self.losses: list[float] = []
        self.timed_out = False

    def _has_time(self, seconds: float = 0.0) -> bool:
        self.timed_out = self.predictor.devices.agreed(self._deadline - time.monotonic() - seconds) < 0
        return not self.timed_out

    def _proceed(self, point: Linearisation) -> bool:
        self.losses.append(point.loss)
        self._fraction += 0.1 * max(0.3 - self._fraction, 0)
        self._text = f"loss {point.loss:.3g} at {self.predictor.parameters.describe(point.vector)[:60]}"
        return self._has_time()

    def _stage(self, effort: Effort, vector: np.ndarray, check_slopes: bool) -> Stage:
        objective = Objective.near(
            vector, self.predictor, steadied(self.predictor, effort, vector), self._tol
        )

        def checked(objective: Objective, point: Linearisation) -> tuple[Objective, Linearisation]:
            doubtful = check_slopes or not point.finite
            if objective.effort.differences or not doubtful or not objective.pathwise_fails(point):
                return objective, point
            objective = dataclasses.replace(objective, effort=objective.effort.replace(differences=True))
            return objective, objective.at(point.vector)

        def descended(objective: Objective, point: Linearisation) -> Linearisation:
            if not point.finite:
                raise SolveError(
                    f"The model is finite at {self.predictor.parameters.describe(point.vector)}, but not at "
                    "values close by, so it has no derivative there. Set bounds, or start elsewhere."
                )
            return descend(objective, point, self._optimizer, self._proceed)

        objective, point = checked(objective, objective.at(vector))
        # A jump that no particle crosses at the start can matter at the minimum.
        rechecked, point = checked(objective, descended(objective, point))
        return Stage.of(rechecked, point if rechecked is objective else descended(rechecked, point))

    def _affordable(self, effort: Effort, excess: dict[str, float]) -> Effort:
        """The effort that removes the excess, or the largest move towards it that there is time for."""
        predictor = self.predictor
        # A stage makes one full estimate, of two runs, and several light ones.
        rate = (2 + len(predictor.parameters.start) / 2) * predictor.seconds_per_cost
        for most in (math.inf, 2.0, 1.0):
            finer = effort.finer(
                {source: min(one, most) for source, one in excess.items()}, predictor.problem
            )
            if finer == effort or self._has_time(rate * finer.cost(predictor.problem)):
                return finer
        return effort

    def run(self) -> Stage:
        """The last stage."""
        problem, start = self.predictor.problem, self.predictor.parameters.start
        stage = self._stage(first_effort(problem), start, check_slopes=True)
        looks = stalls = 0
        for _ in range(_MOST_STAGES):
            effort, excess = stage.objective.effort, stage.excess()
            if looks < _SECOND_LOOKS and stage.may_be_faint:
                looks, excess = looks + 1, excess | {"sampling": math.inf}
            stalls = 0 if stage.standing.settled else stalls + 1
            if stalls:
                # An optimiser can be stuck at the edge of stability, or on a rough objective.
                excess = {"steps": 1.0, "sampling": 1.0} | excess
            finer = self._affordable(effort, excess) if stalls <= 2 else effort
            if finer == effort:
                break
            self._fraction = max(self._fraction, 0.3 + 0.6 / max(stage.shortfall, 1))
            stage = self._stage(finer, stage.point.vector, check_slopes=bool(stage.point.blind.size))
        return stage
