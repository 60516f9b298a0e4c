"""A mean over independent replicates, with its standard error."""

import math
from typing import NamedTuple

import numpy as np

from jaxmc._problem import policy
from jaxmc._problem.questions import Paths


class Measured(NamedTuple):
    """The absolute value of a mean over replicates, and its standard error, by time and entry."""

    size: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Measured":
        """From independent samples, whose last two axes are the sample and the entry."""
        count = samples.shape[-2]
        mean = samples.sum(-2) / count
        squares = np.square(samples - mean[..., None, :]).sum(-2)
        return cls(np.abs(mean), np.sqrt(squares / (count * (count - 1))))

    def times(self, factor: float | np.ndarray) -> "Measured":
        return Measured(self.size * factor, self.noise * factor)

    @property
    def bound(self) -> np.ndarray:
        """The value to count as bias. It is at least the standard error, as a mean may be small by chance."""
        return np.maximum(self.size, self.noise)

    @property
    def significant(self) -> np.ndarray:
        """The part that chance does not explain, so that more samples would not remove it."""
        chance = policy.significance(self.size.size) * self.noise
        return np.sqrt(np.maximum(np.square(self.size) - np.square(chance), 0))

    def norms(self) -> tuple[float, float]:
        """The Euclidean norms, over the entries, of the size and the standard error at the last time."""
        size, noise = self.size[-1], self.noise[-1]
        return math.sqrt(size @ size), math.sqrt(noise @ noise)


def variance_of(samples: Paths) -> float:
    """The variance of the mean of the samples, at the last time, for the entry where it is largest."""
    return float(Measured.of(samples[-1]).noise.max()) ** 2
