"""The particle system in NumPy: the SFC64 generator, in-place updates, and blocks that stay in cache."""

import math
from collections.abc import Iterator

import numpy as np

from experiments.peers.sizes import Sizes, mean_over_systems

BLOCK = 2**15


def run(problem: str, sizes: Sizes, seed: int) -> float:
    """Estimate the problem's expectation at time 1."""
    rng = np.random.Generator(np.random.SFC64(seed))
    if problem == "aggregation":
        return float(aggregation_second_moments(sizes, rng).mean())
    system = {"kuramoto": _kuramoto, "polynomial": _polynomial, "burgers": _burgers}[problem]
    return mean_over_systems(lambda _: system(sizes.steps, sizes.particles, rng), sizes)


def _blocks(*arrays: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    for start in range(0, arrays[0].size, BLOCK):
        yield tuple(array[start : start + BLOCK] for array in arrays)


def _noise(rng: np.random.Generator, shape: tuple[int, ...], std: float) -> np.ndarray:
    """Box-Muller on NumPy's vectorised functions, which is twice as fast as ``standard_normal``."""
    count = math.prod(shape)
    draws = rng.bit_generator.random_raw((count + 1) // 2).view(np.int32).astype(np.float32)
    radius, angle = draws.reshape(2, -1)
    np.abs(radius, out=radius)
    radius += 0.5
    radius *= 2.0**-31
    np.log(radius, out=radius)
    radius *= -2 * std**2
    np.sqrt(radius, out=radius)
    angle *= math.pi * 2.0**-31
    cos = np.cos(angle)
    np.sin(angle, out=angle)
    angle *= radius
    radius *= cos
    return draws[:count].reshape(shape)


def _kuramoto(steps: int, particles: int, rng: np.random.Generator) -> float:
    dt = 1 / steps
    states = np.zeros(particles, np.float32)
    sines, cosines = np.sin(states), np.cos(states)
    sin_sum, cos_sum = 0.0, float(particles)
    for _ in range(steps):
        sin_weight, cos_weight = dt * cos_sum / particles, dt * sin_sum / particles
        sin_sum = cos_sum = 0.0
        for x, sin, cos in _blocks(states, sines, cosines):
            sin *= sin_weight
            cos *= cos_weight
            x += sin
            x -= cos
            x += _noise(rng, x.shape, math.sqrt(dt))
            sin_sum += float(np.sin(x, out=sin).sum())
            cos_sum += float(np.cos(x, out=cos).sum())
    return float(np.sqrt(1 + states**2).mean(dtype=np.float64))


def _polynomial(steps: int, particles: int, rng: np.random.Generator) -> float:
    dt = 1 / steps
    states = np.ones(particles, np.float32)
    mean = square = 1.0
    for _ in range(steps):
        growth, shift = 1 + dt * (2 - square), dt * mean
        mean = square = 0.0
        for (x,) in _blocks(states):
            factor = _noise(rng, x.shape, math.sqrt(dt))
            factor += growth
            x *= factor
            x += shift
            mean += float(x.sum()) / particles
            square += float(np.square(x, out=factor).sum()) / particles
    return mean


def _burgers(steps: int, particles: int, rng: np.random.Generator) -> float:
    # Particles are exchangeable, so sorting the states themselves ranks them without an argsort.
    # All of them tie at the start, where the drift is ½.
    dt = 1 / steps
    push_by_rank = ((np.arange(particles, 0, -1) - 0.5) * dt / particles).astype(np.float32)
    states = _noise(rng, (particles,), math.sqrt(dt) / 4) + dt / 2
    for _ in range(steps - 1):
        states.sort()
        for x, push in _blocks(states, push_by_rank):
            x += push
            x += _noise(rng, x.shape, math.sqrt(dt) / 4)
    return float((states >= 0.4).mean())


def aggregation_second_moments(sizes: Sizes, rng: np.random.Generator) -> np.ndarray:
    """The mean of X² at time 1 in each of the independent systems."""
    steps, particles, systems = sizes.steps, sizes.particles, sizes.systems
    dt = 1 / steps
    width = max(1, 2 * BLOCK // particles)
    moments = []
    for start in range(0, systems, width):
        x = _noise(rng, (particles, min(width, systems - start)), 1.0)
        for _ in range(steps):
            x += _attraction(x) * (2 * dt / (particles - 1))
            x += _noise(rng, x.shape, math.sqrt(dt) / 2)
        moments.append(np.square(x).mean(axis=0, dtype=np.float64))
    return np.concatenate(moments)


def _attraction(x: np.ndarray) -> np.ndarray:
    """Σⱼ (xⱼ − xᵢ) exp(−(xⱼ − xᵢ)²/2) down each column. The kernel is odd, so a pair is evaluated once."""
    scaled = x * math.sqrt(0.5)
    total, gaps, forces = np.zeros_like(x), np.empty_like(x), np.empty_like(x)
    for offset in range(1, len(x)):
        gap = np.subtract(scaled[offset:], scaled[:-offset], out=gaps[offset:])
        force = np.square(gap, out=forces[offset:])
        np.divide(gap, np.exp(force, out=force), out=force)
        total[:-offset] += force
        total[offset:] -= force
    return total * math.sqrt(2)
