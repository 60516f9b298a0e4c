"""The time-step bias of each column of Romberg's table, from a ladder of complete runs."""

import itertools
import math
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
        """What to count as bias. A mean that is below its noise is small only by luck."""
        return np.maximum(self.size, self.noise)

    @property
    def clear(self) -> np.ndarray:
        """The part that more samples would not remove. Among many entries, some stand out by chance."""
        chance = max(2.0, 1.2 * math.sqrt(2 * math.log(self.size.shape[-1])))
        return np.sqrt(np.maximum(np.square(self.size) - np.square(chance * self.noise), 0))

    def at_horizon(self) -> tuple[float, float]:
        """The size and the noise at the last time, as norms over the entries."""
        return float(np.linalg.norm(self.size[-1])), float(np.linalg.norm(self.noise[-1]))


def variance_of(samples: np.ndarray) -> float:
    """The variance of the mean over groups, at the last time, for the entry where it is largest."""
    return float(Measured.of(samples[-1]).noise.max()) ** 2


def _ratio(later: Measured, earlier: Measured, rounding: float) -> float:
    """By how much a change shrank, at most. It is infinite if the later change is lost in the noise."""
    (size, noise), (before, before_noise) = later.at_horizon(), earlier.at_horizon()
    sure = size - 2 * noise - rounding
    return (before + 2 * before_noise) / sure if sure > 0 else np.inf


def _remaining(column: Sequence[np.ndarray], order: int, rounding: float) -> tuple[Measured, bool]:
    """The bias of a column's finest entry, and whether its changes shrink at the column's full order.

    The bias is the sum of all further changes, if they go on shrinking by a ratio ρ: Δ / (ρ - 1).
    A change can be small because two terms cancel. So Δ counts as no less than the change before it
    would give at the pace seen until then, and a change of sign is trusted for first order only.
    """
    changes = [fine - coarse for fine, coarse in itertools.pairwise(column)]
    last, before, *older = map(Measured.of, changes)
    full = 2.0 ** (order + 1)
    pace = min(max(_ratio(before, older[0], rounding), 2.0), full) if older else full
    ratio = _ratio(last, before, rounding)
    if ratio < 4 * full and np.vdot(changes[0][-1].mean(0), changes[1][-1].mean(0)) < 0:
        pace = max(2.0, pace / 2)
    decay = min(max(ratio, _SLOWEST_DECAY), pace, _FASTEST_DECAY[order])
    change = np.maximum(last.size, before.size / pace)
    # The plain runs are used when no order shows through the noise, and then the noise may hide bias.
    bias = Measured(change if order else np.hypot(change, last.noise), last.noise).times(1 / (decay - 1))
    (size, noise), (earlier, earlier_noise) = last.at_horizon(), before.at_horizon()
    on_pace = max(size - noise, earlier / pace) <= _ORDER_SLACK * earlier / full
    return bias, on_pace and earlier > 3 * earlier_noise + rounding


def columns(ladder: Sequence[np.ndarray], rounding: float) -> list[tuple[np.ndarray, Measured]]:
    """The finest entry of each column that the measured order supports, with its bias.

    The runs are by time, group and entry, finest first. Column j + 1 is supported if the changes
    in column j stand out from the noise and shrink by about 2^(j+1) or more.
    """
    found = []
    for order in range(min(len(ladder) - 2, len(_FASTEST_DECAY))):
        column = extrapolated(ladder[: order + 4], order)
        bias, supports_next = _remaining(column, order, rounding)
        found.append((column[0], bias))
        if not supports_next:
            break
    return found
