"""The direct sum over pairs: the summary is the weighted cloud itself."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._interactions.base import Operator, Setting
from jaxmc._interactions.summary import Summary, put, zeros

_CPU_TILE = 8
_ACCELERATOR_TILE = 128


def pair_operator(term: Callable[[Array, Array, Any], Array], setting: Setting) -> Operator:
    """m(x) = Σ_j w_j k(x, y_j), a tile of sources at a time, so that no N × N array exists."""
    on_cpu = jax.default_backend() == "cpu"

    def summarise(cloud: Array, weights: Array, slot: Any) -> Summary:
        block = Summary(weights[:, None], cloud.reshape(len(cloud), -1))
        return put(zeros(block, setting.slots), slot, block)

    def evaluate(cloud: Summary, x: Array) -> Array:
        @jax.jit
        def weighted(source: Summary) -> Array:
            assert source.sites is not None
            return source.mass[0] * term(x, source.sites.reshape(x.shape), setting.params)

        nothing = zeros(jax.eval_shape(term, x, x, setting.params))
        width = math.gcd(cloud.mass.shape[1], _CPU_TILE if on_cpu else _ACCELERATOR_TILE)

        @jax.checkpoint
        def tile_sum(tile: Summary) -> Array:
            if not on_cpu:
                return jax.vmap(weighted)(tile).sum(0)
            # Written out, the tile fuses into one loop that vectorises over the targets.
            return sum((weighted(jax.tree.map(lambda a, j=j: a[j], tile)) for j in range(width)), nothing)

        def block_sum(block: Summary) -> Array:
            # An empty place stands on an occupied one, where the kernel is known to be defined.
            assert block.sites is not None
            occupied = block.mass != 0
            block = block._replace(sites=jnp.where(occupied, block.sites, block.sites[occupied.argmax()]))
            tiles = jax.tree.map(lambda a: a.reshape(-1, width, a.shape[-1]), block)
            return jax.lax.scan(lambda part, tile: (part + tile_sum(tile), None), nothing, tiles)[0]

        def add_block(part: Array, block: Summary) -> tuple[Array, None]:
            return part + jax.lax.cond(jnp.any(block.mass != 0), block_sum, lambda _: nothing, block), None

        return jax.lax.scan(add_block, nothing, cloud)[0]

    return Operator(summarise, evaluate)
