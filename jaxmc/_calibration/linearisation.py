"""The least-squares problem near one point, estimated from independent replicates without bias."""

import dataclasses
from functools import cached_property

import numpy as np

_SIGNIFICANT = 4.0**2
"""A squared signal counts if it is this many times the variance of its estimate."""


def noise_of(samples: np.ndarray) -> np.ndarray:
    """The variance of the mean over replicates."""
    return samples.var(0, ddof=1) / len(samples)


def mean_square(samples: np.ndarray) -> np.ndarray:
    """(E sample)², without the bias of a squared estimate: the mean of sᵢ sⱼ over pairs i ≠ j."""
    return samples.mean(0) ** 2 - noise_of(samples)


@dataclasses.dataclass(frozen=True)
class Linearisation:
    """Weighted residuals r and their derivatives J. Changes of a parameter are in units of its `size`."""

    vector: np.ndarray
    size: np.ndarray
    residuals: np.ndarray
    """By replicate and observation."""
    jacobians: np.ndarray
    """By replicate, observation and parameter."""
    resolution: float
    """The relative error of the derivatives that replicates do not show."""

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.residuals).all() and np.isfinite(self.jacobians).all())

    @cached_property
    def loss(self) -> float:
        """Σ (E r)². It can be slightly negative, since it is unbiased."""
        return float(mean_square(self.residuals).sum())

    @cached_property
    def gradient(self) -> np.ndarray:
        """Of half the loss: the mean of Jᵢᵀ rⱼ over pairs i ≠ j, whose factors are independent."""
        count = len(self.residuals)
        others = (self.residuals.sum(0) - self.residuals) / (count - 1)
        return self._seen @ np.einsum("rnp,rn->p", self.jacobians, others) / count

    @cached_property
    def jacobian_noise(self) -> np.ndarray:
        """What sampling adds to JᵀJ."""
        count = len(self.jacobians)
        scatter = (self.jacobians - self.jacobians.mean(0)).reshape(-1, len(self.vector))
        return scatter.T @ scatter / (count * (count - 1))

    @cached_property
    def blind(self) -> np.ndarray:
        """Orthonormal columns that span the directions in which J cannot be told from zero."""
        mean = self.jacobians.mean(0)
        signal, noise = mean.T @ mean, self.jacobian_noise
        lengths = np.sqrt(np.diag(signal + noise))
        unit = np.diag(1 / np.where(lengths > 0, lengths, 1.0))
        blur = unit @ noise @ unit + self.resolution**2 * np.eye(len(unit))
        whiten = unit @ np.linalg.inv(np.linalg.cholesky(blur)).T
        _, ratios, directions = np.linalg.svd(np.linalg.qr(mean @ whiten).R)
        return np.linalg.qr(whiten @ directions[(ratios**2 > _SIGNIFICANT).sum() :].T).Q

    @cached_property
    def _seen(self) -> np.ndarray:
        return np.eye(len(self.vector)) - self.blind @ self.blind.T

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The mean J, without the blind directions, along which a step would follow noise."""
        return self.jacobians.mean(0) @ self._seen

    @cached_property
    def root(self) -> np.ndarray:
        """A triangular R with RᵀR = JᵀJ, plus a little in the blind directions to make it invertible."""
        rank = len(self.vector) - self.blind.shape[1]
        weakest = np.linalg.svd(self.jacobian, compute_uv=False)[rank - 1] if rank else 1.0
        return np.linalg.qr(np.vstack([self.jacobian, 0.03 * weakest * self.blind.T])).R

    def inverse(self, free: np.ndarray) -> np.ndarray:
        """(JᵀJ)⁻¹ among the `free` parameters, and zero for the others."""
        half = np.linalg.pinv(self.root * free, rcond=1e-14)
        return half @ half.T

    def response(self, changes: np.ndarray, free: np.ndarray) -> np.ndarray:
        """How far the minimum moves for changes in the residuals, which run along the last axis."""
        return -changes @ self.jacobian @ self.inverse(free)

    def sampling_error(self, free: np.ndarray) -> np.ndarray:
        """The minimum's standard deviation from Monte Carlo noise, by each replicate's influence on it."""
        through_slopes = np.einsum("rnp,n->rp", self.jacobians, self.residuals.mean(0)) @ self._seen
        return np.sqrt(noise_of(self.response(self.residuals, free) - through_slopes @ self.inverse(free)))

    def data_error(self, has_errors: bool) -> np.ndarray:
        """The minimum's standard deviation from noise in the data.

        Each residual has variance 1 if it was divided by a standard error. Otherwise its variance is
        estimated as r² / (1 - leverage), which holds whatever the weights (MacKinnon and White's HC2).
        """
        influence = self.jacobian @ self.inverse(np.ones(len(self.vector), bool))
        if has_errors:
            return np.sqrt((influence**2).sum(0))
        residual = self.residuals.mean(0)
        scatter = residual - self.jacobian @ (residual @ influence)
        leverage = (influence * self.jacobian).sum(1)
        return np.sqrt(scatter**2 / np.maximum(1 - leverage, 1e-6) @ influence**2)
