"""A Brownian bridge near a flat wall: whether it touches, when, and how far past it goes.

`before` and `after` are the distances of the bridge's ends from the wall, which are negative beyond it.
`variance` is σ²h.
"""

import jax.numpy as jnp
from jaxtyping import Array


def touch(before: Array, after: Array, variance: Array) -> Array:
    """exp(-2 d₀ d₁ / σ²h): the chance that a bridge touches a wall, from the distances of its ends."""
    clear = (before > 0) & (after > 0)
    return jnp.where(clear, jnp.exp(-2 * before * after / variance), 1.0)


def deepest(before: Array, after: Array, variance: Array, exponential: Array) -> Array:
    """How far past a wall a bridge goes (Lépingle, 1995). It is 0 for one that stays clear."""
    square = jnp.square(after - before) + 2 * variance * exponential
    root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
    return jnp.maximum(root - before - after, 0) / 2


def _share(part: Array, rest: Array) -> Array:
    return jnp.where(part == 0, 0.0, part / (part + rest))


def central_touch_time(before: Array, after: Array) -> Array:
    """d₀ / (d₀ + |d₁|): the share of the step before the first touch, in the limit of little noise."""
    return _share(jnp.maximum(before, 0), jnp.abs(after))


def touch_time(before: Array, after: Array, variance: Array, normal: Array, uniform: Array) -> Array:
    """A draw of the share θ of the step before the first touch, given that there is one.

    θ / (1 - θ) is inverse Gaussian, with mean d₀ / |d₁| and shape d₀² / σ²h. It is one of the two roots of
    Michael, Schucany and Haas (1976), written so that either distance or the variance may be 0.
    """
    before, after = jnp.maximum(before, 0), jnp.abs(after)
    product, spread = before * after, variance * jnp.square(normal) / 2
    root = product + spread + jnp.sqrt(spread * (spread + 2 * product))
    early = uniform * (root + product) <= root
    return _share(jnp.where(early, jnp.square(before), root), jnp.where(early, root, jnp.square(after)))
