"""Richardson extrapolation of complete runs, each with half the steps of the one before."""

import itertools
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from jaxmc._problem.plan import HALF

Path = TypeVar("Path", Array, np.ndarray)


def stretched(path: Path, times: int) -> Path:
    """Interpolate a path linearly to this many equally spaced times. Time is the first axis."""
    place = np.linspace(0, len(path) - 1, times)
    below = place.astype(int)
    share = (place - below).astype(path.dtype).reshape(-1, *[1] * (path.ndim - 1))
    return (1 - share) * path[below] + share * path[np.ceil(place).astype(int)]


def aligned(paths: Sequence[Path]) -> list[Path]:
    """The runs' paths at the times of the first.

    Only the differences between runs are interpolated. They are of order h, so this costs a term
    of order h³ where interpolating the paths themselves would cost h².
    """
    result = [paths[0]]
    for fine, coarse in itertools.pairwise(paths):
        shared = fine[:: (len(fine) - 1) // (len(coarse) - 1)]
        result.append(result[-1] + stretched(coarse - shared, len(paths[0])))
    return result


def extrapolated(runs: Sequence[Path], terms: float, order: int = 1) -> list[Path]:
    """The column of Romberg's table that removes `terms` terms from h^order on, or for `HALF` that in h^½.

    The term in h^j is removed by T(h) + (T(h) - T(2h)) / (2^j - 1).
    """
    column = list(runs)
    for j in [HALF] if terms == HALF else range(order, order + int(terms)):
        column = [fine + (fine - coarse) / (2**j - 1) for fine, coarse in itertools.pairwise(column)]
    return column
