"""The particle system in Numba: parallel over blocks, fastmath, and an inlined ziggurat generator."""

import math

import numpy as np
from numba import float32, njit, prange

from experiments.peers.sizes import Sizes, mean_over_systems
from experiments.peers.ziggurat import fill_normal

BLOCK = 4096


def run(problem: str, sizes: Sizes, seed: int) -> float:
    """Estimate the problem's expectation at time 1."""
    if problem == "aggregation":
        streams = np.random.SeedSequence(seed).generate_state(sizes.systems, np.uint64)
        return float(_aggregation(sizes.steps, sizes.particles, streams))
    system = {"kuramoto": _kuramoto, "polynomial": _polynomial, "burgers": _burgers}[problem]

    def estimate(index: int) -> float:
        streams = np.random.SeedSequence([seed, index]).generate_state(
            -(-sizes.particles // BLOCK), np.uint64
        )
        return system(sizes.steps, sizes.particles, streams)

    return mean_over_systems(estimate, sizes)


@njit(fastmath=True)
def _block_with_noise(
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
            x, noise = _block_with_noise(states, block, streams, math.sqrt(dt))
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
            x, noise = _block_with_noise(states, block, streams, math.sqrt(dt))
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
    _burgers_step(states, 1 / steps, 0.0, streams)
    for _ in range(steps - 1):
        states.sort()
        _burgers_step(states, 1 / steps, 1 / particles, streams)
    return float((states >= 0.4).mean())


@njit(parallel=True, fastmath=True)
def _burgers_step(states: np.ndarray, dt: float, drop_per_rank: float, streams: np.ndarray) -> None:
    middle = (states.size - 1) / 2
    for block in prange(streams.size):
        x, noise = _block_with_noise(states, block, streams, math.sqrt(dt) / 4)
        first = float32(dt * (0.5 + drop_per_rank * (middle - block * BLOCK)))
        slope = float32(dt * drop_per_rank)
        for i in range(x.size):
            x[i] += first - slope * float32(i) + noise[i]


@njit(parallel=True, fastmath=True)
def _aggregation(steps: int, particles: int, streams: np.ndarray) -> float:
    dt = 1 / steps
    total = 0.0
    for system in prange(streams.size):
        x, move = np.empty(particles, np.float32), np.empty(particles, np.float32)
        stream = fill_normal(x, 1.0, streams[system])
        for _ in range(steps):
            stream = fill_normal(move, math.sqrt(dt) / 2, stream)
            _add_attraction(move, x, float32(2 * dt / (particles - 1)))
            for i in range(particles):
                x[i] += move[i]
        total += (x * x).mean()
    return total / streams.size


@njit(fastmath=True)
def _add_attraction(move: np.ndarray, x: np.ndarray, weight: float) -> None:
    """The kernel is odd, so each pair is evaluated once."""
    for i in range(x.size):
        here, pull = x[i], float32(0)
        for j in range(i):
            gap = x[j] - here
            force = weight * gap * math.exp(float32(-0.5) * gap * gap)
            pull += force
            move[j] -= force
        move[i] += pull
