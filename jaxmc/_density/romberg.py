"""Richardson's extrapolation of values on meshes that halve, with the error that is left."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxmc._problem import policy

_HIGHEST_ORDER = 4


def _ratios(column: Sequence[np.ndarray], jointly: bool) -> np.ndarray:
    """By how much each change of a column is larger than the next: by entry, or in the largest norm."""
    changes = np.diff(column, axis=0)
    before, after = changes[:-1], changes[1:]
    if jointly:
        signs = np.sign((before * after).sum(-1, keepdims=True))
        before, after = signs * np.abs(before).max(-1, keepdims=True), np.abs(after).max(-1, keepdims=True)
    with np.errstate(all="ignore"):
        return np.where(after == 0, np.inf, before / after)


def _remaining(column: Sequence[np.ndarray], removed: int, jointly: bool) -> np.ndarray:
    """The error of a column's last value: the sum of its further changes, Δ/(ρ - 1) if they shrink by ρ.

    A change can be small because two terms cancel. So the one before it counts too, and a ratio that is
    negative, or beyond that of the next two orders, is trusted for first order only.
    """
    (before, last), ratio, full = (
        np.abs(np.diff(column[-3:], axis=0)),
        _ratios(column, jointly)[-1],
        2 ** (removed + 2),
    )
    largest = np.where(
        (ratio > 0) & (ratio < 2 * full), policy.LARGEST_RATIO[min(removed + 1, _HIGHEST_ORDER)], 2
    )
    return np.maximum(last, before / full) / (np.abs(ratio).clip(policy.SMALLEST_RATIO, largest) - 1)


def best(
    column: Sequence[np.ndarray], lowest: int, jointly: bool = False, removed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The value with the least error in Romberg's table, and that error. The coarsest mesh comes first.

    A term of order p, from `lowest` on, is removed only where the changes twice shrink by about 2^p.
    The values of one curve are judged `jointly`: where a term changes sign, a ratio alone says nothing.
    `removed` is the highest order that is gone already.
    """
    value, error = column[-1], _remaining(column, removed, jointly)
    for order in range(lowest, min(removed + 2, _HIGHEST_ORDER) + 1) if len(column) > 3 else ():
        shares = _ratios(column[-4:], jointly) / 2**order
        if (seen := ((shares > 1 / policy.ORDER_SLACK) & (shares < policy.ORDER_SLACK)).all(0)).any():
            following = [
                fine + (fine - coarse) / (2**order - 1) for coarse, fine in itertools.pairwise(column)
            ]
            other, less = best(following, order + 1, jointly, order)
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
