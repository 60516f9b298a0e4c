"""Importance sampling of what is rare: a share of the particles goes to it, and their masses are small.

The tail probability s of a draw is taken as s = W(v) for a uniform v, and the particle's mass is W′(v), with

    W(v) ∝ softplus((v - a)/b) - softplus(-a/b).

W is linear above a and exponential below, so each factor e of rarity gets the share b of the particles.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

SHARE = 1 / 8
"""The a above. At worst it raises a variance by the factor 1/(1 - a)."""
_FOLDS = 16
"""a/b. The rarest part that is resolved has the mass b exp(-a/b), which is 1e-9."""


def favoured(uniform: Array, among: int) -> tuple[Array, Array]:
    """W(v) and W′(v) for v on (0, 1), if so many numbers divide the share between them."""
    width, floor = SHARE / among / _FOLDS, math.log1p(math.exp(-_FOLDS))
    whole, place = 1 / width - _FOLDS - floor, uniform / width - _FOLDS
    small = jnp.exp(-jnp.abs(place))
    tail = (jnp.maximum(place, 0) + jnp.log1p(small) - floor) / whole
    # Rounding must not leave (0, 1).
    tail = jnp.clip(tail, floor / whole / 1024, 1 - jnp.finfo(uniform.dtype).epsneg)
    return tail, jnp.where(place > 0, 1, small) / (1 + small) / (width * whole)


def favoured_atoms(thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a distribution function on (-1, 1): one that leaves no atom rare, and the masses that undo it."""
    masses = np.diff(thresholds[..., :-1], prepend=-1.0, append=1.0) / 2
    least = SHARE / math.prod(masses.shape[:-1]) / (masses > 0).sum(-1, keepdims=True)
    shares = np.maximum(masses, least * (masses > 0))
    shares /= shares.sum(-1, keepdims=True)
    return 2 * shares.cumsum(-1) - 1, masses / np.where(shares > 0, shares, 1)
