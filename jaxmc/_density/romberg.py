"""Richardson's extrapolation of values on meshes that halve, entry by entry, with the error that is left."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxmc._problem import policy

_HIGHEST_ORDER = 4


def best(column: Sequence[np.ndarray], removed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The value with the least error in Romberg's table, and that error. The coarsest mesh comes first.

    The error of a column's last value is the sum of its further changes, Δ/(ρ - 1) if they shrink by ρ.
    A term of order p is removed only where the changes are seen to shrink by 2^p: the order is 2 where
    the noise is resolved, and 1 where it is not. `removed` is the highest order that is gone already.
    """
    before, last = column[-2] - column[-3], column[-1] - column[-2]
    with np.errstate(all="ignore"):
        ratio = np.where(last == 0, np.inf, before / last)
    # A change can be small because two terms cancel, so the one before it counts too.
    change = np.maximum(np.abs(last), np.abs(before) / 2 ** (removed + 2))
    value, error = (
        column[-1],
        change
        / (
            np.abs(ratio).clip(policy.SMALLEST_RATIO, policy.LARGEST_RATIO[min(removed + 1, _HIGHEST_ORDER)])
            - 1
        ),
    )
    for order in range(removed + 1, _HIGHEST_ORDER + 1 if removed else 3) if len(column) > 3 else ():
        seen = (ratio > 2**order / policy.ORDER_SLACK) & (ratio < 2**order * policy.ORDER_SLACK)
        if seen.any():
            following = [
                fine + (fine - coarse) / (2**order - 1) for coarse, fine in itertools.pairwise(column)
            ]
            other, less = best(following, order)
            better = seen & (less < error)
            value, error = np.where(better, other, value), np.where(better, less, error)
    return value, error


def diverges(column: Sequence[np.ndarray], noise: np.ndarray) -> np.ndarray:
    """Where the last three changes have one sign, do not shrink, and are above the noise."""
    if len(column) < 4:
        return np.zeros(column[-1].shape, bool)
    first, second, third = np.diff(column[-4:], axis=0) * np.sign(column[-1] - column[-2])
    return (
        (first > 0)
        & (second * policy.SMALLEST_RATIO > first)
        & (third * policy.SMALLEST_RATIO > second)
        & (third > noise)
    )
