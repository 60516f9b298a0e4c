"""The classical particle system with a step of weak order two, in Numba."""

import math

import numpy as np
from numba import float32, njit, prange

from experiments.peers import in_dimensions
from experiments.peers.sizes import Sizes
from experiments.peers.with_numba import BLOCK, block_with_noise, burgers_step
from experiments.peers.ziggurat import block_streams, fill_normal


def run(problem: str, sizes: Sizes, seed: int) -> float:
    """Estimate the problem's expectation at time 1."""
    if problem not in _SYSTEMS:
        return in_dimensions.run(problem, sizes, seed, heun=True)
    return _SYSTEMS[problem](sizes.steps, sizes.particles, block_streams(seed, sizes.particles, BLOCK))


@njit(parallel=True, fastmath=True)
def _kuramoto(steps: int, particles: int, streams: np.ndarray) -> float:
    """Heun's step. `halves` is the state after the noise and the first half of the drift."""
    dt = 1 / steps
    halves, sines = np.zeros(particles, np.float32), np.zeros(particles, np.float32)
    cosines = np.ones(particles, np.float32)
    sin_sum, cos_sum = 0.0, float(particles)
    for stage in range(2 * steps):
        sin_weight, cos_weight = float32(dt / 2 * cos_sum / particles), float32(dt / 2 * sin_sum / particles)
        sin_sum, cos_sum = 0.0, 0.0
        for block in prange(streams.size):
            x = halves[block * BLOCK : (block + 1) * BLOCK]
            sin, cos, ahead = sines[block * BLOCK :], cosines[block * BLOCK :], np.empty_like(x)
            if stage % 2 == 0:
                streams[block] = fill_normal(ahead, math.sqrt(dt), streams[block])
                for i in range(x.size):
                    move = sin_weight * sin[i] - cos_weight * cos[i]
                    x[i] += move + ahead[i]
                    ahead[i] = x[i] + move
            else:
                for i in range(x.size):
                    x[i] += sin_weight * sin[i] - cos_weight * cos[i]
                    ahead[i] = x[i]
            block_sin, block_cos = float32(0), float32(0)
            for i in range(x.size):
                sin[i], cos[i] = math.sin(ahead[i]), math.cos(ahead[i])
                block_sin += sin[i]
                block_cos += cos[i]
            sin_sum += block_sin
            cos_sum += block_cos
    return np.sqrt(1.0 + halves.astype(np.float64) ** 2).mean()


@njit(parallel=True, fastmath=True)
def _polynomial(steps: int, particles: int, streams: np.ndarray) -> float:
    """Platen's step, with the law summarised again at the predicted states."""
    dt, half = 1 / steps, float32(0.5)
    states, predicted = np.ones(particles, np.float32), np.empty(particles, np.float32)
    mean, square = 1.0, 1.0
    for stage in range(2 * steps):
        growth, shift, h = float32(dt * (2 - square)), float32(dt * mean), float32(dt)
        mean, square = 0.0, 0.0
        for block in prange(streams.size):
            ahead = predicted[block * BLOCK : (block + 1) * BLOCK]
            if stage % 2 == 0:
                x, noise = block_with_noise(states, block, streams, math.sqrt(dt))
                for i in range(x.size):
                    move, w = growth * x[i] + shift, noise[i]
                    ahead[i] = x[i] + move + x[i] * w
                    x[i] = ahead[i] + half * (move * (w - float32(1)) + x[i] * (w * w - h))
                summed = ahead
            else:
                summed = states[block * BLOCK : (block + 1) * BLOCK]
                for i in range(summed.size):
                    summed[i] += half * (growth * ahead[i] + shift)
            block_sum, block_squares = float32(0), float32(0)
            for i in range(summed.size):
                block_sum += summed[i]
                block_squares += summed[i] * summed[i]
            mean += block_sum / particles
            square += block_squares / particles
    return mean


def _burgers(steps: int, particles: int, streams: np.ndarray) -> float:
    """Strang's splitting: half a step of noise at each end. It sorts once a step, where Heun sorts twice."""
    dt, states = 1 / steps, np.zeros(particles, np.float32)
    burgers_step(states, 0.0, dt / 2, 0.0, streams)
    for step in range(1, steps + 1):
        states.sort()
        burgers_step(states, dt, dt if step < steps else dt / 2, 1 / particles, streams)
    return float((states >= 0.4).mean())


_SYSTEMS = {"kuramoto": _kuramoto, "polynomial": _polynomial, "burgers": _burgers}
