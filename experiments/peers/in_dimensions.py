"""The particle system in any dimension, in Numba, for `problems.radial`. Components are rows."""

import math

import numpy as np
from numba import float32, njit, prange

from experiments.peers.sizes import Sizes
from experiments.peers.ziggurat import block_streams, fill_normal

_BLOCK = 512


def run(problem: str, sizes: Sizes, seed: int, heun: bool = False) -> float:
    """Estimate E |X|² / d at time 1. The problem is a name and a dimension, as in "aggregation 5"."""
    name, _, dimension = problem.partition(" ")
    if name == "shell":
        streams = block_streams(seed, sizes.particles, _BLOCK)
        return _shell(sizes.steps, int(dimension), streams, heun)
    streams = block_streams(seed, sizes.systems, 1)
    return _aggregation(sizes.steps, int(dimension or 1), sizes.particles, streams, heun)


@njit(parallel=True, fastmath=True)
def _aggregation(steps: int, dimension: int, particles: int, streams: np.ndarray, heun: bool) -> float:
    total = 0.0
    for system in prange(streams.size):
        total += _small_system(steps, dimension, particles, streams[system], heun)
    return total / streams.size


@njit(fastmath=True)
def _small_system(steps: int, dimension: int, particles: int, stream: np.uint64, heun: bool) -> float:
    x, noise = np.empty((dimension, particles), np.float32), np.empty((dimension, particles), np.float32)
    stream, weight = fill_normal(x.ravel(), 1.0, stream), float32(2 / steps / (particles - 1))
    for _ in range(steps):
        stream, pull = fill_normal(noise.ravel(), 0.5 / math.sqrt(steps), stream), _attraction(x)
        x += weight * pull + noise
        if heun:
            x += weight * float32(0.5) * (_attraction(x) - pull)
    return (x * x).mean()


@njit(fastmath=True)
def _attraction(x: np.ndarray) -> np.ndarray:
    """The kernel is odd, so each pair is evaluated once. Every inner loop vectorises."""
    total, weights, scale = np.zeros_like(x), np.empty_like(x[0]), float32(0.5 / len(x))
    for i in range(x.shape[1]):
        weights[:i] = 0
        for axis in range(len(x)):
            row, here = x[axis], x[axis, i]
            for j in range(i):
                weights[j] += (row[j] - here) * (row[j] - here)
        for j in range(i):
            weights[j] = _decay(scale * weights[j])
        for axis in range(len(x)):
            row, sums, here, pull = x[axis], total[axis], x[axis, i], float32(0)
            for j in range(i):
                force = weights[j] * (row[j] - here)
                pull += force
                sums[j] -= force
            sums[i] += pull
    return total


@njit(inline="always", fastmath=True)
def _decay(u: float) -> float:
    """exp(-u) to 2e-6, as the 16th power of a series: Numba does not vectorise `math.exp`."""
    v = float32(-1 / 16) * min(u, float32(16))
    y = float32(1) + v * (float32(1) + v * (float32(1 / 2) + v * (float32(1 / 6) + v * float32(1 / 25))))
    y *= y
    y *= y
    y *= y
    return y * y


@njit(parallel=True, fastmath=True)
def _shell(steps: int, dimension: int, streams: np.ndarray, heun: bool) -> float:
    """Heun's first stage keeps half its move, which the second stage takes back."""
    states = np.empty((streams.size, dimension, _BLOCK), np.float32)
    kept = np.empty_like(states)
    sizes, stages, mean = np.empty((streams.size, _BLOCK), np.float32), 2 if heun else 1, 0.0
    for stage in range(-1, stages * steps):
        growth, dt, half, mean = float32(1 + mean / 2), float32(1 / steps), float32(0.5), 0.0
        for block in prange(streams.size):
            size, noise, squares = sizes[block], np.empty(_BLOCK, np.float32), np.zeros(_BLOCK, np.float32)
            for axis in range(dimension):
                x, before = states[block, axis], kept[block, axis]
                if stage < 0:
                    streams[block] = fill_normal(x, 1.0, streams[block])
                elif stage % stages == 0:
                    streams[block] = fill_normal(noise, 0.5 * math.sqrt(dt), streams[block])
                    for i in range(_BLOCK if heun else 0):
                        before[i] = half * dt * x[i] * (growth - size[i])
                    for i in range(_BLOCK):
                        x[i] += dt * x[i] * (growth - size[i]) + noise[i]
                else:
                    for i in range(_BLOCK):
                        x[i] += half * dt * x[i] * (growth - size[i]) - before[i]
                for i in range(_BLOCK):
                    squares[i] += x[i] * x[i]
            block_sum = float32(0)
            for i in range(_BLOCK):
                size[i] = squares[i] / float32(dimension)
                block_sum += size[i]
            mean += block_sum / sizes.size
    return mean
