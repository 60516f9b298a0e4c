"""A distribution function from noisy values at nodes."""

import functools
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

_WIDTHS = 2.0 ** np.arange(-1, 7, 0.25)


def _monotone(values: np.ndarray) -> np.ndarray:
    """The mean of the two monotone envelopes, which is no further from the truth than the values are."""
    values = np.clip(values, 0, 1)
    middle = (np.maximum.accumulate(values) + np.minimum.accumulate(values[::-1])[::-1]) / 2
    return np.concatenate([[0.0], middle[1:-1], [1.0]])


class Curve:
    """Monotone cubic pieces from 0 at the first node to 1 at the last. The values may be signed."""

    def __init__(self, nodes: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
        self.nodes, self.values, self._errors = nodes, _monotone(values), errors
        self._cdf = PchipInterpolator(nodes, self.values)

    @property
    def outside(self) -> float:
        """The larger mass in the two end cells, which hold all that lies beyond them."""
        return float(max(self.values[1], 1 - self.values[-2]))

    def roughness(self) -> tuple[float, float]:
        """The largest error of interpolation, judged by leaving out every other node, and its place."""
        misses = np.abs(
            PchipInterpolator(self.nodes[::2], self.values[::2])(self.nodes[:-1]) - self.values[:-1]
        )
        return float(misses.max()) / 2, float(self.nodes[misses.argmax()])

    def cdf(self, x: Any) -> np.ndarray:
        inside = np.clip(self._cdf(np.clip(x, self.nodes[0], self.nodes[-1])), 0, 1)
        return np.where(x >= self.nodes[-1], 1.0, inside)

    @functools.cached_property
    def _density(self) -> Any:
        """The slope of the smoothest curve that stays within the error of the values."""
        smooth = self.values
        for width in _WIDTHS:
            smoother = gaussian_filter1d(self.values, width, mode="nearest")
            if np.abs(smoother - self.values).max() > 2.5 * self._errors.max():
                break
            smooth = smoother
        return PchipInterpolator(self.nodes, _monotone(smooth)).derivative()

    def density(self, x: Any) -> np.ndarray:
        inside = np.clip(x, self.nodes[0], self.nodes[-1])
        return np.where(inside == x, np.maximum(self._density(inside), 0), 0.0)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        """The least x at which the curve reaches q, by bisection within a cell."""
        above = np.where(q > 0, np.searchsorted(self.values, q), np.argmax(self.values > 0))
        low, high = self.nodes[above - 1], self.nodes[above]
        for _ in range(50):
            middle = (low + high) / 2
            reached = self._cdf(middle) >= q
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high
