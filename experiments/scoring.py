"""How a miss is measured against an error bar."""

import numpy as np
from numpy.typing import ArrayLike

WORST_MISS = 5.0
"""The most error bars by which an answer may miss. A normal error goes beyond it once in 1.7 million."""


def error_bars(value: ArrayLike, error: ArrayLike, truth: ArrayLike) -> np.ndarray:
    """The miss in units of the error. An infinite error claims nothing, so it holds; a NaN never does."""
    miss = np.abs(np.asarray(value, float) - truth)
    with np.errstate(divide="ignore", invalid="ignore"):
        bars = np.where(miss == 0, 0.0, miss / error)
    return np.where(np.isnan(bars) | np.isnan(error), np.inf, bars)
