"""A mean over independent replicates, with its standard error."""

import math
from typing import NamedTuple

import numpy as np

from jaxmc._problem.questions import Paths


class Measured(NamedTuple):
    """The size of a mean over replicates, and its standard error, by time and entry."""

    size: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Measured":
        """From samples whose last two axes are the group and the entry."""
        count = samples.shape[-2]
        mean = samples.sum(-2) / count
        squares = np.square(samples - mean[..., None, :]).sum(-2)
        return cls(np.abs(mean), np.sqrt(squares / (count * (count - 1))))

    def times(self, factor: float | np.ndarray) -> "Measured":
        return Measured(self.size * factor, self.noise * factor)

    @property
    def bound(self) -> np.ndarray:
        """What to count as bias. A mean that is below its noise is small only by luck."""
        return np.maximum(self.size, self.noise)

    @property
    def clear(self) -> np.ndarray:
        """The part that more samples would not remove. Among many entries, some stand out by chance."""
        chance = max(2.0, 1.2 * math.sqrt(2 * math.log(self.size.shape[-1])))
        return np.sqrt(np.maximum(np.square(self.size) - np.square(chance * self.noise), 0))

    def norms(self) -> tuple[float, float]:
        """The size and the noise at the last time, over the entries."""
        size, noise = self.size[-1], self.noise[-1]
        return math.sqrt(size @ size), math.sqrt(noise @ noise)


def variance_of(samples: Paths) -> float:
    """The variance of the mean over groups, at the last time, for the entry where it is largest."""
    return float(Measured.of(samples[-1]).noise.max()) ** 2
