"""The particle system as a hand-written ``lax.scan`` with Philox, JAX's fastest generator on the CPU."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from experiments.peers.sizes import Sizes, mean_over_systems

TILE = 8


def run(problem: str, sizes: Sizes, seed: int) -> float:
    """Estimate the problem's expectation at time 1."""
    key = jax.random.key(seed, impl="philox4x32")
    if problem == "aggregation":
        return float(_aggregation(key, sizes))
    system = {"kuramoto": _kuramoto, "polynomial": _polynomial, "burgers": _burgers}[problem]
    return mean_over_systems(lambda index: system(jax.random.fold_in(key, index), sizes), sizes)


def _march(step: Callable[[Any, Array], Any], start: Any, keys: Array, shape: tuple[int, ...]) -> Any:
    def advance(state: Any, key: Array) -> tuple[Any, None]:
        return step(state, jax.random.normal(key, shape, jnp.float32)), None

    return lax.scan(advance, start, keys)[0]


@partial(jax.jit, static_argnames="sizes")
def _kuramoto(key: Array, sizes: Sizes) -> Array:
    dt = 1 / sizes.steps

    # Carrying sin and cos stops XLA from evaluating them once for the means and again for the drift.
    def step(state: tuple[Array, Array, Array], noise: Array) -> tuple[Array, Array, Array]:
        x, sin, cos = state
        x = x + dt * (sin * cos.mean() - cos * sin.mean()) + math.sqrt(dt) * noise
        return x, jnp.sin(x), jnp.cos(x)

    x = jnp.zeros(sizes.particles, jnp.float32)
    x, _, _ = _march(step, (x, jnp.sin(x), jnp.cos(x)), jax.random.split(key, sizes.steps), x.shape)
    return jnp.sqrt(1 + x**2).mean()


@partial(jax.jit, static_argnames="sizes")
def _polynomial(key: Array, sizes: Sizes) -> Array:
    dt = 1 / sizes.steps

    def step(x: Array, noise: Array) -> Array:
        return x + x * (dt * (2 - (x * x).mean()) + math.sqrt(dt) * noise) + dt * x.mean()

    x = jnp.ones(sizes.particles, jnp.float32)
    return _march(step, x, jax.random.split(key, sizes.steps), x.shape).mean()


@partial(jax.jit, static_argnames="sizes")
def _burgers(key: Array, sizes: Sizes) -> Array:
    # Particles are exchangeable, so sorting the states themselves ranks them without an argsort.
    # All of them tie at the start, where the drift is ½.
    dt = 1 / sizes.steps
    tail_by_rank = (jnp.arange(sizes.particles, 0, -1, dtype=jnp.float32) - 0.5) / sizes.particles

    def step(x: Array, noise: Array) -> Array:
        ordered = _from_sortable(lax.sort(to_sortable(x), is_stable=False))
        return ordered + dt * tail_by_rank + math.sqrt(dt) / 4 * noise

    keys = jax.random.split(key, sizes.steps)
    x = dt / 2 + math.sqrt(dt) / 4 * jax.random.normal(keys[0], (sizes.particles,), jnp.float32)
    return (_march(step, x, keys[1:], x.shape) >= 0.4).mean()


def to_sortable(x: Array) -> Array:
    """Integers in the order of the floats: XLA sorts them several times as fast."""
    return _reverse_negatives(lax.bitcast_convert_type(x, jnp.int32))


def _from_sortable(bits: Array) -> Array:
    return lax.bitcast_convert_type(_reverse_negatives(bits), jnp.float32)


def _reverse_negatives(bits: Array) -> Array:
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@partial(jax.jit, static_argnames="sizes")
def _aggregation(key: Array, sizes: Sizes) -> Array:
    dt = 1 / sizes.steps

    def step(x: Array, noise: Array) -> Array:
        return x + dt * aggregation_drift(x) + math.sqrt(dt) / 2 * noise

    keys = jax.random.split(key, sizes.steps + 1)
    x = jax.random.normal(keys[0], (sizes.systems, sizes.particles), jnp.float32)
    return (_march(step, x, keys[1:], x.shape) ** 2).mean()


def aggregation_drift(x: Array) -> Array:
    """The direct pair sum along each row, a tile of sources at a time so that no pair array is stored."""
    systems, particles = x.shape
    # The kernel underflows to exactly zero at the padding's distance.
    sources = jnp.pad(x, ((0, 0), (0, -particles % TILE)), constant_values=1e3)

    def add_tile(total: Array, tile: Array) -> tuple[Array, None]:
        gaps = (source[:, None] - x for source in tile)
        return total + sum(gap * jnp.exp(-0.5 * gap * gap) for gap in gaps), None

    total, _ = lax.scan(add_tile, jnp.zeros_like(x), sources.T.reshape(-1, TILE, systems))
    return 2 / (particles - 1) * total
