"""A density with no more peaks than a noisy distribution function demands.

The shortest curve through a tube around the distribution function has the fewest peaks of any in that tube
(Davies and Kovac, 2004). Its slope is a staircase, so it only says where a smooth estimate may rise and fall.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import logit

_TUBE = 3.0
_BANDWIDTHS = 0.675 / 1.5 ** np.arange(8)
_PASSES = 3


def _taut_string(x: np.ndarray, y: np.ndarray, radius: float) -> Iterator[tuple[int, int, float]]:
    """The first node, the last node and the slope of each straight piece."""
    slack = np.pad(np.full(len(x) - 2, radius), 1)
    start, height = 0, y[0]
    while start < len(x) - 1:
        run = x[start + 1 :] - x[start]
        least, most = (((y + side * slack)[start + 1 :] - height) / run for side in (-1, 1))
        reach = (np.maximum.accumulate(least) <= np.minimum.accumulate(most)).sum()
        if reach == len(run):
            length, slope = reach, least[-1]
        elif least[reach] > most[:reach].min():
            length, slope = most[:reach].argmin() + 1, most[:reach].min()
        else:
            length, slope = least[:reach].argmax() + 1, least[:reach].max()
        yield start, start + length, slope
        start, height = start + length, height + slope * run[length - 1]


def _smoothed(widths: np.ndarray, y: np.ndarray, error: float) -> np.ndarray:
    """Local ratios of mass to width, over the widest window that moves the curve by at most two errors.

    Each later pass smooths the ratio of the masses to the estimate so far, which restores flattened peaks.
    """
    masses = np.diff(y)
    # In log odds a heavy tail is as smooth as the bulk. The count of cells keeps the sides of a gap apart.
    odds = logit(np.clip((y[1:] + y[:-1]) / (2 * y[-1]), 1e-9, 1 - 1e-9)) + np.linspace(0, 4, len(masses))
    distances, occupied = np.square(odds[:, None] - odds[None]), masses > 1e-9
    for bandwidth in _BANDWIDTHS:
        weights, heights = np.exp(-distances / (2 * bandwidth**2)), occupied.astype(float)
        for _ in range(_PASSES):
            heights = heights * (weights @ masses) / np.maximum(weights @ (widths * heights), 1e-300)
        passed = np.cumsum(heights * widths)
        if np.abs(passed * y[-1] / passed[-1] - y[1:]).max() <= 2 * error:
            return heights
    return masses / widths


def cell_densities(x: np.ndarray, y: np.ndarray, error: float) -> np.ndarray:
    """The density between each two nodes, from values that rise from 0 and have this error."""
    widths, pieces = np.diff(x), list(_taut_string(x, y, _TUBE * error + 1e-6))
    if len(pieces) == 1:
        return np.full(len(widths), pieces[0][2])
    heights, slopes = _smoothed(widths, y, error), [0.0, *(slope for *_, slope in pieces), 0.0]
    rises, turns = np.diff(slopes) > 0, [0]
    for (start, end, _), before, after in zip(pieces, rises, rises[1:], strict=False):
        if before != after:
            turns.append(start + int((heights if before else -heights)[start:end].argmax()))
    for number, (start, end) in enumerate(itertools.pairwise([*turns, len(widths)])):
        if end > start:
            own = slice(start, end)
            heights[own] = isotonic_regression(
                heights[own], weights=widths[own], increasing=number % 2 == 0
            ).x
    return heights
