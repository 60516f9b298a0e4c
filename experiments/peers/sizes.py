"""How big a classical particle system must be for a given root-mean-square error."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Sizes:
    """``systems`` independent systems, each of ``particles`` particles taking ``steps`` steps."""

    steps: int
    particles: int
    systems: int = 1


@dataclass(frozen=True)
class ErrorConstants:
    """|bias| ≈ step_bias/steps^order + size_bias/particles, and variance ≈ variance/(particles · systems).

    The bias and the variance may be lists, with a number for each entry of the answer.
    """

    step_bias: float | list[float]
    variance: float | list[float]
    size_bias: float = 0.0
    order: float = 1.0


STORE = Path(__file__).with_name("measured.json")
"""What `python -m experiments.peers.measure` found, by peer and problem."""

# In one large system the bias from its size is negligible. `python -m experiments.peers.measure_aggregation`
# prints the last row. The polynomial's step bias is that of about 100 steps: it is twice as large at 16,
# so its sizes meet tolerances of 5e-4 and finer only.
_EULER = {
    "kuramoto": {"step_bias": 0.094, "variance": 0.21},
    "polynomial": {"step_bias": 0.02, "variance": 0.97},
    "burgers": {"step_bias": 0.385, "variance": 0.41},
    "aggregation": {"step_bias": 0.115, "variance": 2.2, "size_bias": 0.55},
}


def measured(peer: str) -> dict[str, Any]:
    return (_EULER if peer == "euler" else {}) | json.loads(STORE.read_text("utf-8")).get(peer, {})


def ideal(problem: str, tol: float, scheme: str = "euler") -> Sizes:
    """The cheapest sizes whose root-mean-square error is ``tol``, in every entry.

    One system costs steps · particles. Pair sums cost steps · particles² · systems.
    """
    constants = ErrorConstants(**measured(scheme)[problem])
    # Philox yields four numbers at once, and XLA is slow to drop spares: so multiples of four.
    counts = np.unique(np.geomspace(1, 1e7, 800).round())
    steps, each = counts[:, None, None], 4 * counts[:, None] if constants.size_bias else np.ones((1, 1))
    bias = np.abs(constants.step_bias) / steps**constants.order + constants.size_bias / each
    total = (constants.variance / np.maximum(tol**2 - bias**2, 1e-30)).max(-1)
    row, column = np.unravel_index((steps[..., 0] * each.T * total).argmin(), total.shape)
    if not constants.size_bias:
        return Sizes(int(counts[row]), 4 * math.ceil(total[row, column] / 4))
    particles = int(each[column, 0])
    return Sizes(int(counts[row]), particles, math.ceil(total[row, column] / particles))


def mean_over_systems(estimate: Callable[[int], float], sizes: Sizes) -> float:
    """Average ``estimate(index)`` over the systems, one after another."""
    return sum(float(estimate(index)) for index in range(sizes.systems)) / sizes.systems
