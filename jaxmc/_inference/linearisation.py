"""The least-squares problem near one point, estimated from independent replicates."""

import dataclasses
from functools import cached_property

import numpy as np

from jaxmc._inference.observations import Observations
from jaxmc._inference.optimisers import box_minimum
from jaxmc._inference.parameters import Parameters
from jaxmc._problem.policy import SIGNIFICANT

_NO_EFFECT = 1e-4
"""A parameter has no effect if doubling it moves the values by less than this share, which no data show."""
_SHARE_OF_DATA_ERROR = 0.2
"""A numerical error this large beside the data's widens the standard error by 2%."""


def _noise(samples: np.ndarray) -> np.ndarray:
    """The variance of the mean over replicates."""
    return samples.var(0, ddof=1) / len(samples)


@dataclasses.dataclass(frozen=True)
class Linearisation:
    """Weighted residuals r by replicate and observation, and their derivatives J, by parameter too.

    Changes of a parameter are in units of its `scale`. So is `difference`, the step that J was taken with.
    `effects` is the norm of the change in r over the steeper side of that step, for a unit of each parameter.
    """

    vector: np.ndarray
    scale: np.ndarray
    residuals: np.ndarray
    jacobians: np.ndarray
    difference: float
    effects: np.ndarray
    parameters: Parameters
    data: Observations

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.residuals).all() and np.isfinite(self.jacobians).all())

    @property
    def loss(self) -> float:
        return float(np.sum(self.residuals.mean(0) ** 2))

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of half the loss, Jᵀr."""
        return self.residuals.mean(0) @ self.jacobian

    @cached_property
    def _jacobian_noise(self) -> np.ndarray:
        """The bias that sampling noise adds to JᵀJ."""
        count = len(self.jacobians)
        scatter = (self.jacobians - self.jacobians.mean(0)).reshape(-1, len(self.vector))
        return scatter.T @ scatter / (count * (count - 1))

    @cached_property
    def null_space(self) -> np.ndarray:
        """Orthonormal columns that span the unidentified directions, where J is within its error of 0."""
        mean, noise = self.jacobians.mean(0), self._jacobian_noise
        lengths = np.sqrt(np.diag(mean.T @ mean + noise))
        unit = np.diag(1 / np.where(lengths > 0, lengths, 1.0))
        # J has the error of sampling, and the truncation error of central differences.
        error = unit @ noise @ unit + (self.difference**2 / 4) ** 2 * np.eye(len(unit))
        whiten = unit @ np.linalg.inv(np.linalg.cholesky(error)).T
        _, ratios, directions = np.linalg.svd(np.linalg.qr(mean @ whiten).R)
        return np.linalg.qr(whiten @ directions[(ratios > SIGNIFICANT).sum() :].T).Q

    def is_inconclusive(self, magnitudes: np.ndarray) -> bool:
        """Whether sampling noise, and not the model, could be why some direction is unidentified."""
        noise = np.trace(self.null_space.T @ self._jacobian_noise @ self.null_space)
        return bool(SIGNIFICANT**2 * noise > np.sum((_NO_EFFECT * magnitudes) ** 2))

    def _identified(self, changes: np.ndarray) -> np.ndarray:
        return changes - changes @ self.null_space @ self.null_space.T

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The mean J, without the unidentified directions, along which a step would follow noise."""
        return self._identified(self.jacobians.mean(0))

    @cached_property
    def root(self) -> np.ndarray:
        """A triangular R with RᵀR = JᵀJ, plus a little in the null space to make it invertible."""
        rank = len(self.vector) - self.null_space.shape[1]
        weakest = np.linalg.svd(self.jacobian, compute_uv=False)[rank - 1] if rank else 1.0
        return np.linalg.qr(np.vstack([self.jacobian, 0.03 * weakest * self.null_space.T])).R

    def inverse(self, among: np.ndarray | bool = True) -> np.ndarray:
        """(JᵀJ)⁻¹ among some parameters, and zero for the others."""
        half = np.linalg.pinv(self.root * among, rcond=1e-14)
        return half @ half.T

    @cached_property
    def _bounds(self) -> list[np.ndarray]:
        return [(end - self.vector) / self.scale for end in (self.parameters.low, self.parameters.high)]

    @cached_property
    def newton_step(self) -> np.ndarray:
        """The Gauss-Newton step, within the bounds."""
        return box_minimum(self.gradient, self.root, *self._bounds)

    @property
    def free(self) -> np.ndarray:
        """Whether a parameter is not held by a bound."""
        return (self._bounds[0] < self.newton_step) & (self.newton_step < self._bounds[1])

    @property
    def response(self) -> np.ndarray:
        """How far the minimum moves for a change in each residual."""
        return -self.inverse(self.free) @ self.jacobian.T

    @cached_property
    def sampling_error(self) -> np.ndarray:
        """The minimum's standard deviation from the noise of these replicates, by the influence of each."""
        through_slopes = self._identified(self.residuals.mean(0) @ self.jacobians) @ self.inverse(self.free)
        return np.sqrt(_noise(self.residuals @ self.response.T - through_slopes))

    def unexplained(self, residuals: np.ndarray) -> np.ndarray:
        """The part that no change of the parameters would remove, were there no bounds."""
        return residuals - residuals @ self.jacobian @ self.inverse() @ self.jacobian.T

    @cached_property
    def data_error(self) -> np.ndarray:
        """The minimum's standard deviation from noise in the data.

        Each residual has variance 1 if it was divided by a standard error. Otherwise its variance is
        estimated as r² / (1 - leverage), which holds whatever the weights (MacKinnon and White's HC2).
        """
        influence = self.jacobian @ self.inverse()
        leverage = (influence * self.jacobian).sum(1)
        scatter = self.unexplained(self.residuals.mean(0)) ** 2 / np.maximum(1 - leverage, 1e-6)
        return np.sqrt((np.ones_like(scatter) if self.data.has_errors else scatter) @ influence**2)

    def target(self, tol: float) -> np.ndarray:
        """The numerical error that each parameter is held to."""
        return np.maximum(tol, _SHARE_OF_DATA_ERROR * self.data_error * self.free)

    def is_minimum(self, tol: float, magnitudes: np.ndarray) -> bool:
        """Whether further steps would not matter, given the errors that they cannot remove."""
        close = np.abs(self.newton_step) <= np.maximum(self.target(tol) / 4, self.sampling_error / 2)
        # Strongly correlated parameters can each be close enough while the curve is not.
        scatter = 1.0 if self.data.has_errors else self.loss / len(magnitudes)
        # A χ² of 1/400 is a twentieth of a standard error: a quarter of the target, as above.
        slack = scatter / 400 + _noise(self.residuals).sum() + np.sum((tol / 4 * magnitudes) ** 2)
        return bool(close.all() and np.sum((self.root @ self.newton_step) ** 2) <= slack)
