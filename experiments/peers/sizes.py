"""How big a classical particle system must be for a given root-mean-square error."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Sizes:
    """``systems`` independent systems, each of ``particles`` particles taking ``steps`` Euler steps."""

    steps: int
    particles: int
    systems: int = 1


@dataclass(frozen=True)
class ErrorConstants:
    """|bias| ≈ step_bias/steps + size_bias/particles, and variance ≈ variance/(particles · systems)."""

    step_bias: float
    variance: float
    size_bias: float = 0.0


# In one large system the bias from its size is negligible. `python -m experiments.peers.measure_aggregation`
# prints the last row. The polynomial's step bias is that of about 100 steps: it is twice as large at 16,
# so its sizes meet tolerances of 5e-4 and finer only.
CONSTANTS = {
    "kuramoto": ErrorConstants(step_bias=0.094, variance=0.21),
    "polynomial": ErrorConstants(step_bias=0.02, variance=0.97),
    "burgers": ErrorConstants(step_bias=0.385, variance=0.41),
    "aggregation": ErrorConstants(step_bias=0.115, variance=2.2, size_bias=0.55),
}


def ideal(problem: str, tol: float) -> Sizes:
    """The cheapest sizes whose root-mean-square error is ``tol``.

    One system costs steps · particles, which is least when the squared bias is a third of tol². Pair sums
    cost steps · particles² · systems, which is least when it is half, from two biases of equal size.
    """
    constants = CONSTANTS[problem]
    if not constants.size_bias:
        return Sizes(
            steps=math.ceil(math.sqrt(3) * constants.step_bias / tol),
            particles=_whole_draws(1.5 * constants.variance / tol**2),
        )
    each_bias = tol / math.sqrt(8)
    particles = _whole_draws(constants.size_bias / each_bias)
    return Sizes(
        steps=math.ceil(constants.step_bias / each_bias),
        particles=particles,
        systems=math.ceil(2 * constants.variance / tol**2 / particles),
    )


def _whole_draws(particles: float) -> int:
    """Round up to a multiple of four: Philox yields four numbers at once, and XLA is slow to drop spares."""
    return 4 * math.ceil(particles / 4)


def mean_over_systems(estimate: Callable[[int], float], sizes: Sizes) -> float:
    """Average ``estimate(index)`` over the systems, one after another."""
    return sum(float(estimate(index)) for index in range(sizes.systems)) / sizes.systems
