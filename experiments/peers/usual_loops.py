"""The loops that users write for a wall and for a conditional expectation, in Numba."""

import math

import numpy as np
from numba import float32, njit, prange

from experiments.cases.local import STRIKES
from experiments.peers.sizes import Sizes
from experiments.peers.with_numba import BLOCK, block_with_noise
from experiments.peers.ziggurat import block_streams

_NODES = 512


def run(problem: str, sizes: Sizes, seed: int) -> float | np.ndarray:
    """The share lost in "contagion", or the prices of the calls in "smile"."""
    streams = block_streams(seed, sizes.particles, BLOCK)
    if problem == "smile":
        return _calls(sizes.steps, sizes.particles, streams, STRIKES)
    start = np.random.default_rng(seed).random(sizes.particles, np.float32) + 0.5
    return _contagion(sizes.steps, start, streams)


@njit(parallel=True, fastmath=True)
def _contagion(steps: int, states: np.ndarray, streams: np.ndarray) -> float:
    """A particle is lost when a step ends below 0. Each block keeps its survivors in front."""
    alive = np.minimum(BLOCK, states.size - BLOCK * np.arange(streams.size))
    lost = 0
    for _ in range(steps):
        shock, lost = float32(0.5 * lost / states.size), 0
        for block in prange(streams.size):
            count = alive[block]
            x, noise = block_with_noise(states[: block * BLOCK + count], block, streams, steps**-0.5)
            fallen = 0
            for i in range(count):
                x[i] += noise[i] - shock
                fallen += x[i] <= 0
            lost += fallen
            i = 0
            while count > alive[block] - fallen:
                if x[i] <= 0:
                    count -= 1
                    x[i] = x[count]
                else:
                    i += 1
            alive[block] = count
    return 1 - alive.sum() / states.size


@njit(parallel=True, fastmath=True)
def _calls(steps: int, particles: int, streams: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    """Guyon and Henry-Labordère's method: quartic kernel regression at nodes, and interpolation between.

    log S takes Euler's step and V its exact one. The bandwidth is 1.5 σ √max(t, ¼) N^(-1/5), and nodes are
    that far apart, so a particle reaches two of them and nothing is sorted.
    """
    dt, one = 1 / steps, float32(1)
    logs, factors = np.zeros(particles, np.float32), np.zeros(particles, np.float32)
    scales = np.ones(particles, np.float32)
    leverage, per_width = np.full(_NODES, 0.3, np.float32), one
    decay, spread = float32(math.exp(-dt)), 0.6 * math.sqrt(-math.expm1(-2 * dt) / 2)
    shared, half_dt = float32(-0.5 * spread / math.sqrt(dt)), float32(dt / 2)
    sums = np.empty((streams.size, _NODES, 2), np.float32)
    for step in range(1, steps + 1):
        per_next = float32(particles**0.2 / (1.5 * 0.3 * math.sqrt(max(step * dt, 0.25))))
        for block in prange(streams.size):
            x, noise = block_with_noise(logs, block, streams, math.sqrt(dt))
            v, other = block_with_noise(factors, block, streams, spread * math.sqrt(0.75))
            scale, mine = scales[block * BLOCK :], sums[block]
            for i in range(x.size):
                node, part = _locate(x[i] * per_width)
                volatility = scale[i] * (leverage[node] + part * (leverage[node + 1] - leverage[node]))
                x[i] += volatility * (noise[i] - half_dt * volatility)
                v[i] = decay * v[i] + shared * noise[i] + other[i]
            for i in range(x.size):
                scale[i] = math.exp(v[i])
            mine[:] = 0
            for i in range(x.size):
                node, part = _locate(x[i] * per_next)
                below, above = (one - part * part) ** 2, (part * (one + one - part)) ** 2
                mine[node, 0] += below
                mine[node, 1] += below * scale[i] * scale[i]
                mine[node + 1, 0] += above
                mine[node + 1, 1] += above * scale[i] * scale[i]
        total = sums.sum(0)
        leverage[:] = 0.3 * np.sqrt((total[:, 0] + 1e-9) / (total[:, 1] + 1e-9))
        per_width = per_next
    prices = np.zeros((streams.size, strikes.size))
    for block in prange(streams.size):
        spots = np.exp(logs[block * BLOCK : (block + 1) * BLOCK])
        for k in range(strikes.size):
            strike, payoff = float32(strikes[k]), float32(0)
            for spot in spots:
                payoff += max(spot - strike, float32(0))
            prices[block, k] = payoff
    return prices.sum(0) / particles


@njit(inline="always")
def _locate(widths: float) -> tuple[int, float]:
    place = min(max(widths + float32(_NODES / 2), float32(0)), float32(_NODES - 2))
    node = np.uint32(place)
    return node, place - float32(node)
