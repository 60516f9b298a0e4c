"""The direct sum over pairs: the summary is the weighted cloud itself."""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxmc._model.interactions.base import Cloud, Operator, Setting
from jaxmc._model.interactions.summary import Summary, take, zeros

Term = Callable[[Array, Array], Array]

_TILE = 8


def whole_cloud(cloud: Cloud) -> Summary:
    """The cloud as its own summary: the masses in one row, and the sites in a row for each component."""
    return Summary(cloud.masses[None], cloud.states.reshape(-1, len(cloud.masses)))


def by_source(cloud: Summary) -> Summary:
    """A sum of clouds, indexed by block and particle. Empty places copy a site where k is defined."""
    assert cloud.sites is not None
    mass, sites = (array.swapaxes(1, 2) for array in (cloud.mass, cloud.sites))
    occupied = sites.reshape(-1, sites.shape[-1])[(mass != 0).argmax()]
    return Summary(mass, jnp.where(mass != 0, sites, occupied[None, None]))


def _weighted(term: Term, x: Array, source: Summary) -> Array:
    assert source.sites is not None
    return source.mass[0] * term(x, source.sites)


def _in_tiles(term: Term, cloud: Summary, x: Array) -> Array:
    weighted = jax.jit(functools.partial(_weighted, term, x))
    nothing = zeros(jax.eval_shape(weighted, take(take(cloud, 0), 0)))
    width = math.gcd(cloud.mass.shape[1], _TILE)

    @jax.checkpoint
    def tile_sum(tile: Summary) -> Array:
        # Written out, the tile fuses into one loop that vectorises over the targets.
        return sum((weighted(jax.tree.map(operator.itemgetter(j), tile)) for j in range(width)), nothing)

    def block_sum(block: Summary) -> Array:
        tiles = jax.tree.map(lambda a: a.reshape(-1, width, *a.shape[1:]), block)
        return jax.lax.scan(lambda part, tile: (part + tile_sum(tile), None), nothing, tiles)[0]

    def add_block(part: Array, block: Summary) -> tuple[Array, None]:
        return part + jax.lax.cond(jnp.any(block.mass != 0), block_sum, lambda _: nothing, block), None

    return jax.lax.scan(add_block, nothing, cloud)[0]


_targets_last = jax.custom_batching.custom_vmap(_in_tiles)


@_targets_last.def_vmap
def _(size: int, batched: list, term: Term, cloud: Summary, x: Array) -> tuple[Array, bool]:
    """Batch with the targets last. JAX would put them first, where a vector's sums do not vectorise."""
    if any(jax.tree.leaves(batched[:2])):
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        return jax.vmap(_in_tiles, axes)(term, cloud, x), True
    return jnp.moveaxis(_in_tiles(jax.vmap(term, (-1, None), -1), cloud, jnp.moveaxis(x, 0, -1)), -1, 0), True


# Reverse mode cannot pass a custom rule for `vmap`.
_of_vector = jax.custom_jvp(lambda term, cloud, x: _targets_last(term, cloud, x))
_of_vector.defjvp(functools.partial(jax.jvp, _in_tiles))


def pair_operator(term: Partial, setting: Setting) -> Operator:
    """m(x) = Σ_j w_j term(x, y_j), such that no N × N array exists. `term` closes over no array."""

    def evaluate(cloud: Summary, x: Array) -> Array:
        assert cloud.sites is not None
        cloud = cloud._replace(sites=cloud.sites.reshape(*cloud.sites.shape[:2], *x.shape))
        if not setting.hardware.tuning.on_cpu:
            # The compiler fuses the terms into their sum.
            return jax.vmap(jax.vmap(functools.partial(_weighted, term, x)))(cloud).sum((0, 1))
        return (_of_vector if x.size > 1 else _in_tiles)(term, cloud, x)

    return Operator(whole_cloud, evaluate, lambda cloud, t: by_source(cloud))
