"""Laws of one random number as weighted points, for the density engine."""

import functools
from typing import NamedTuple

import numpy as np

_INTERVALS = 2**16
_NORMAL_REACH = 12.0
"""In standard deviations, beyond which lies 2e-33 of the mass."""
_LOGISTIC_REACH = 30.0
_COARSE_REACH = 7 / 8
"""A coarse rule reaches this share as far. For a table, it leaves out 75 times as much mass."""


class Quadrature(NamedTuple):
    """Points along the first axis, and their masses, which add up to 1."""

    points: np.ndarray
    masses: np.ndarray


def _scores(reach: float, coarse: bool) -> np.ndarray:
    """Midpoints of equal intervals about 0. Those of the coarse rule are every other one."""
    scores = (np.arange(_INTERVALS) + 0.5) * (2 * reach / _INTERVALS) - reach
    return scores[np.abs(scores) < _COARSE_REACH * reach][::2] if coarse else scores


@functools.cache
def normal_rule(coarse: bool, reach: float = _NORMAL_REACH) -> Quadrature:
    """The midpoint rule for the standard normal law, which is exact to rounding for smooth functions."""
    scores = _scores(reach, coarse)
    return Quadrature(scores, (heights := np.exp(-(scores**2) / 2)) / heights.sum())


@functools.cache
def uniform_rule(coarse: bool) -> Quadrature:
    """The same for the uniform law on (0, 1), through the logistic function so that the ends do no harm."""
    scores = _scores(_LOGISTIC_REACH, coarse)
    return Quadrature(1 / (1 + np.exp(-scores)), (heights := np.cosh(scores / 2) ** -2) / heights.sum())


def table_rule(quantiles: np.ndarray, reach: float, coarse: bool) -> Quadrature:
    """The law with these quantiles at even normal scores up to `reach`, and monotone cubics between them."""
    from scipy.interpolate import PchipInterpolator

    (scores, masses), known = normal_rule(coarse, reach), quantiles[:: 1 + coarse]
    return Quadrature(PchipInterpolator(np.linspace(-reach, reach, len(known)), known)(scores), masses)
