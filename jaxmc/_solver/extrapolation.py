"""The time-step bias of each column of Romberg's table, from a ladder of complete runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmc._methods.richardson import extrapolated

_FASTEST_DECAY = (2.0, 3.0, 4.0, 4.0)
"""By column, the most that a halving of the step is trusted to divide the bias by."""
_SLOWEST_DECAY = 1.03
_ORDER_SLACK = 1.3


class Measured(NamedTuple):
    """The size of a mean over replicates, and its standard error, by entry."""

    size: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Measured":
        """From samples whose last two axes are the group and the entry."""
        count = samples.shape[-2]
        mean = samples.sum(-2) / count
        squares = np.square(samples - mean[..., None, :]).sum(-2)
        return cls(np.abs(mean), np.sqrt(squares / (count * (count - 1))))

    def times(self, factor: float) -> "Measured":
        return Measured(self.size * factor, self.noise * factor)

    @property
    def bound(self) -> np.ndarray:
        """What to count as bias. With the noise in it, a mean that is small by luck does no harm."""
        return np.hypot(self.size, self.noise)

    @property
    def clear(self) -> np.ndarray:
        """The part that more samples would not remove."""
        return np.sqrt(np.maximum(np.square(self.size) - np.square(2 * self.noise), 0))

    def at_horizon(self) -> tuple[float, float]:
        """The size and the noise at the last time, as norms over the entries."""
        return float(np.linalg.norm(self.size[-1])), float(np.linalg.norm(self.noise[-1]))


def _remaining(last: Measured, before: Measured, order: int, rounding: float) -> Measured:
    """The sum of all further changes, if they go on shrinking by the ratio ρ: Δ / (ρ - 1).

    A change can be small because two terms cancel, so it counts as no less than the one before it
    would give at the column's full order.
    """
    (size, noise), (earlier, earlier_noise) = last.at_horizon(), before.at_horizon()
    sure = size - noise - rounding
    ratio = (earlier + earlier_noise) / sure if sure > noise else np.inf
    decay = min(max(ratio, _SLOWEST_DECAY), _FASTEST_DECAY[order])
    change = np.maximum(last.size, before.size / 2 ** (order + 1))
    return Measured(change, last.noise).times(1 / (decay - 1))


def columns(ladder: Sequence[np.ndarray], rounding: float) -> list[tuple[np.ndarray, Measured]]:
    """The finest entry of each column that the measured order supports, with its bias.

    The runs are by time, group and entry, finest first. Column j + 1 is supported if the changes
    in column j stand out from the noise and shrink by about 2^(j+1) or more.
    """
    found = []
    for order in range(min(len(ladder) - 2, len(_FASTEST_DECAY))):
        finest, middle, coarsest = extrapolated(ladder[: order + 3], order)
        last, before = Measured.of(finest - middle), Measured.of(middle - coarsest)
        found.append((finest, _remaining(last, before, order, rounding)))
        (size, noise), (earlier, earlier_noise) = last.at_horizon(), before.at_horizon()
        if earlier <= 3 * earlier_noise + rounding or size - noise > _ORDER_SLACK * earlier / 2 ** (
            order + 1
        ):
            break
    return found
