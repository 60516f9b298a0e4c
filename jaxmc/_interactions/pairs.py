"""The direct sum over pairs: the summary is the weighted cloud itself."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._interactions.base import Cloud, Operator, Setting
from jaxmc._interactions.summary import Summary, zeros

_TILE = 8


def whole_cloud(cloud: Cloud) -> Summary:
    """The masses in one row, and the sites in a row for each component."""
    return Summary(cloud.masses[None], cloud.states.reshape(-1, len(cloud.masses)))


def by_source(cloud: Summary) -> Summary:
    """By slot and source. An empty place stands on an occupied one, where the kernel is known to be defined."""
    assert cloud.sites is not None
    mass, sites = (array.swapaxes(1, 2) for array in (cloud.mass, cloud.sites))
    occupied = sites.reshape(-1, sites.shape[-1])[(mass != 0).argmax()]
    return Summary(mass, jnp.where(mass != 0, sites, occupied[None, None]))


def pair_operator(term: Callable[[Array, Array], Array], setting: Setting) -> Operator:
    """m(x) = Σ_j w_j term(x, y_j), such that no N × N array exists."""

    def evaluate(cloud: Summary, x: Array) -> Array:
        @jax.jit
        def weighted(source: Summary) -> Array:
            assert source.sites is not None
            return source.mass[0] * term(x, source.sites.reshape(x.shape))

        if not setting.hardware.tuning.cached:
            # The compiler fuses the terms into their sum.
            return jax.vmap(jax.vmap(weighted))(cloud).sum((0, 1))
        nothing, width = zeros(jax.eval_shape(term, x, x)), math.gcd(cloud.mass.shape[1], _TILE)

        @jax.checkpoint
        def tile_sum(tile: Summary) -> Array:
            # Written out, the tile fuses into one loop that vectorises over the targets.
            return sum((weighted(jax.tree.map(lambda a, j=j: a[j], tile)) for j in range(width)), nothing)

        def block_sum(block: Summary) -> Array:
            tiles = jax.tree.map(lambda a: a.reshape(-1, width, a.shape[-1]), block)
            return jax.lax.scan(lambda part, tile: (part + tile_sum(tile), None), nothing, tiles)[0]

        def add_block(part: Array, block: Summary) -> tuple[Array, None]:
            return part + jax.lax.cond(jnp.any(block.mass != 0), block_sum, lambda _: nothing, block), None

        return jax.lax.scan(add_block, nothing, cloud)[0]

    return Operator(whole_cloud, evaluate, lambda cloud, t: by_source(cloud))
