"""The particle system in Numba: parallel over blocks, fastmath, and an inlined ziggurat generator."""

import math

import numpy as np
from numba import float32, njit, prange

from experiments.peers import in_dimensions
from experiments.peers.sizes import Sizes
from experiments.peers.ziggurat import block_streams, fill_normal

BLOCK = 4096


def run(problem: str, sizes: Sizes, seed: int) -> float:
    """Estimate the problem's expectation at time 1."""
    system = {"kuramoto": _kuramoto, "polynomial": _polynomial, "burgers": _burgers}.get(problem)
    if system is None:
        return in_dimensions.run(problem, sizes, seed)
    return system(sizes.steps, sizes.particles, block_streams(seed, sizes.particles, BLOCK))


@njit(fastmath=True)
def block_with_noise(
    states: np.ndarray, block: int, streams: np.ndarray, std: float
) -> tuple[np.ndarray, np.ndarray]:
    x = states[block * BLOCK : (block + 1) * BLOCK]
    noise = np.empty_like(x)
    streams[block] = fill_normal(noise, std, streams[block])
    return x, noise


@njit(parallel=True, fastmath=True)
def _kuramoto(steps: int, particles: int, streams: np.ndarray) -> float:
    dt = 1 / steps
    states = np.zeros(particles, np.float32)
    sines, cosines = np.zeros_like(states), np.ones_like(states)
    sin_sum, cos_sum = 0.0, float(particles)
    for _ in range(steps):
        sin_weight, cos_weight = float32(dt * cos_sum / particles), float32(dt * sin_sum / particles)
        sin_sum, cos_sum = 0.0, 0.0
        for block in prange(streams.size):
            x, noise = block_with_noise(states, block, streams, math.sqrt(dt))
            sin, cos = sines[block * BLOCK :], cosines[block * BLOCK :]
            for i in range(x.size):
                x[i] += sin_weight * sin[i] - cos_weight * cos[i] + noise[i]
            block_sin, block_cos = float32(0), float32(0)
            for i in range(x.size):
                sin[i], cos[i] = math.sin(x[i]), math.cos(x[i])
                block_sin += sin[i]
                block_cos += cos[i]
            sin_sum += block_sin
            cos_sum += block_cos
    return np.sqrt(1.0 + states.astype(np.float64) ** 2).mean()


@njit(parallel=True, fastmath=True)
def _polynomial(steps: int, particles: int, streams: np.ndarray) -> float:
    dt = 1 / steps
    states = np.ones(particles, np.float32)
    mean, square = 1.0, 1.0
    for _ in range(steps):
        growth, shift = float32(dt * (2 - square)), float32(dt * mean)
        mean, square = 0.0, 0.0
        for block in prange(streams.size):
            x, noise = block_with_noise(states, block, streams, math.sqrt(dt))
            block_sum, block_squares = float32(0), float32(0)
            for i in range(x.size):
                x[i] += x[i] * (growth + noise[i]) + shift
                block_sum += x[i]
                block_squares += x[i] * x[i]
            mean += block_sum / particles
            square += block_squares / particles
    return mean


def _burgers(steps: int, particles: int, streams: np.ndarray) -> float:
    # NumPy's vectorised sort is far faster than Numba's, so the loop over time stays in Python.
    # All particles tie at the start, where the drift is ½ whatever the rank.
    states = np.zeros(particles, np.float32)
    burgers_step(states, 1 / steps, 1 / steps, 0.0, streams)
    for _ in range(steps - 1):
        states.sort()
        burgers_step(states, 1 / steps, 1 / steps, 1 / particles, streams)
    return float((states >= 0.4).mean())


@njit(parallel=True, fastmath=True)
def burgers_step(
    states: np.ndarray, dt: float, noise_dt: float, drop_per_rank: float, streams: np.ndarray
) -> None:
    middle = (states.size - 1) / 2
    for block in prange(streams.size):
        x, noise = block_with_noise(states, block, streams, math.sqrt(noise_dt) / 4)
        first = float32(dt * (0.5 + drop_per_rank * (middle - block * BLOCK)))
        slope = float32(dt * drop_per_rank)
        for i in range(x.size):
            x[i] += first - slope * float32(i) + noise[i]
