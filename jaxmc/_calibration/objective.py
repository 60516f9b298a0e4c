"""The loss at one effort: its linearisation at any point, and how well a point is known."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmc._calibration.effort import Effort
from jaxmc._calibration.linearisation import Linearisation, noise_of
from jaxmc._calibration.optimisers import box_minimum
from jaxmc._calibration.predictor import DIFFERENCE, Predictor
from jaxmc._tracing.values import float_type

_NEAR_ZERO = 0.1
"""A parameter's size is at least this share of its usual size, so that zero can be crossed and fitted."""
_SHARE_OF_DATA_ERROR = 0.2
"""A numerical error this large beside the data's widens the standard error by 2%."""


class Standing(NamedTuple):
    """How a point stands to the minimum. Each array is in units of the parameters' sizes."""

    remaining: np.ndarray
    """The Gauss-Newton step."""
    free: np.ndarray
    """Whether a parameter is not held by a bound."""
    sampling: np.ndarray
    data_error: np.ndarray
    target: np.ndarray
    """The numerical error that is small enough."""
    settled: bool


@dataclasses.dataclass(frozen=True)
class Objective:
    """Σ (factor · (E observable - data))², as a deterministic function of the parameters.

    The full effort is spent once, at an anchor θ₀ near the minimum. Light runs on shared noise
    carry it to any other point: E(θ) = light(θ) + full(θ₀) - light(θ₀).
    """

    predictor: Predictor
    effort: Effort
    tol: float
    factors: np.ndarray
    magnitudes: np.ndarray
    """The size of the values in each observation's column, weighted."""
    floor: np.ndarray
    offsets: np.ndarray
    """full(θ₀) - light(θ₀), by replicate and observation."""
    curve_offsets: np.ndarray

    @classmethod
    def near(cls, anchor: np.ndarray, predictor: Predictor, effort: Effort, tol: float) -> "Objective":
        """The objective, with its scales taken from the model at the anchor."""
        light, start = effort.light(), predictor.parameters.start
        values, spread = predictor.values(effort, anchor), predictor.spread(light, anchor)
        offsets = values - predictor.values(light, anchor)
        curve_offsets = predictor.curves(effort, anchor) - predictor.curves(light, anchor)
        factors = predictor.observations.factors(spread)
        magnitudes = factors * predictor.observations.sizes(spread)
        # A parameter's usual size is its start, unless far less would change the model's values wholly.
        usual = np.where(start != 0, np.abs(start), 1.0)
        if not effort.differences:
            whole = np.linalg.norm(np.maximum(magnitudes, factors * np.abs(values.mean(0))))
            slopes = np.linalg.norm(factors[:, None] * predictor.pathwise(light, anchor).mean(0), axis=0)
            usual = np.fmin(usual, whole / np.nan_to_num(slopes, posinf=0.0))
        return cls(predictor, effort, tol, factors, magnitudes, _NEAR_ZERO * usual, offsets, curve_offsets)

    def curves(self, vector: np.ndarray) -> np.ndarray:
        """The expectation at each of the predictor's times."""
        return self.predictor.curves(self.effort.light(), vector) + self.curve_offsets

    def at(self, vector: np.ndarray) -> Linearisation:
        """The linearisation, which is not finite where the model is not."""
        predictor, effort, size = self.predictor, self.effort.light(), np.maximum(np.abs(vector), self.floor)
        values = predictor.values(effort, vector) + self.offsets
        residuals = self.factors * (values - predictor.observations.values)
        if not np.isfinite(residuals).all():
            slopes = np.full((*residuals.shape, len(vector)), np.nan)
        elif effort.differences:
            slopes = predictor.differenced(effort, vector, size)
        else:
            slopes = predictor.pathwise(effort, vector)
        resolution = DIFFERENCE**2 / 4 if effort.differences else 2.5e-5
        return Linearisation(vector, size, residuals, self.factors[:, None] * slopes * size, resolution)

    def pathwise_fails(self, point: Linearisation) -> bool:
        """Whether derivatives through the solver are not finite, miss a jump, or drown in noise."""
        if not point.finite:
            return True
        observations, pathwise = self.predictor.observations, point.jacobians
        differenced = self.predictor.differenced(self.effort.light(), point.vector, point.size)
        differenced = self.factors[:, None] * differenced * point.size
        values = point.residuals.mean(0) + self.factors * observations.values
        rounding = (8 * np.finfo(float_type()).eps / DIFFERENCE * values[:, None]) ** 2
        signal, gap, gap_noise, own_noise, other_noise = map(
            observations.by_column,
            (
                differenced.mean(0) ** 2,
                (pathwise - differenced).mean(0) ** 2,
                noise_of(pathwise - differenced) + rounding,
                noise_of(pathwise),
                noise_of(differenced) + rounding,
            ),
        )
        wrong = gap > 16 * gap_noise + 0.05**2 * signal + 1e-6 * signal.sum(0)
        noisy = own_noise.sum(0) > 9 * other_noise.sum(0) + 0.05**2 * signal.sum(0)
        # A column of exact zeros needs no test of significance.
        flat = ~pathwise.any((0, 1)) & (signal.sum(0) > rounding.sum())
        return bool(wrong.any() or noisy.any() or flat.any())

    def standing(self, point: Linearisation) -> Standing:
        """Whether further steps would matter, given the errors that they cannot remove."""
        parameters, has_errors = self.predictor.parameters, self.predictor.observations.has_errors
        low, high = ((bound - point.vector) / point.size for bound in (parameters.low, parameters.high))
        step = box_minimum(point.gradient, point.root, low, high)
        free = (low < step) & (step < high)
        sampling, data_error = point.sampling_error(free), point.data_error(has_errors)
        target = np.maximum(self.tol, _SHARE_OF_DATA_ERROR * data_error * free)
        # Strongly correlated parameters can each be close enough while the curve is not.
        scatter = 1.0 if has_errors else point.loss / len(self.factors)
        slack = (
            scatter / 400 + noise_of(point.residuals).sum() + np.sum((self.tol / 4 * self.magnitudes) ** 2)
        )
        close = (np.abs(step) <= np.maximum(target / 4, sampling / 2)).all()
        settled = bool(close and np.sum((point.root @ step) ** 2) <= slack)
        return Standing(step, free, sampling, data_error, target, settled)

    def biases(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """What each source of bias adds to the residuals, by replicate and observation."""
        values = self.predictor.values(self.effort.light(), vector)
        return {
            source: share * self.factors * (self.predictor.values(coarser, vector) - values)
            for source, (coarser, share) in self.effort.coarser().items()
        }
