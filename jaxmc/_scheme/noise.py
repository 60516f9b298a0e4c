"""The random inputs of a block of particles: initial values and Brownian increments."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmc._equation.initial import Initial, standard_normal
from jaxmc._equation.values import float_type
from jaxmc._interactions.fusion import stored
from jaxmc._interactions.summary import put, take
from jaxmc._scheme.keys import Stream, Words, as_key, fold
from jaxmc._scheme.sobol import LANES, scrambled, sobol_points

Pending = Float[Array, "slots r rows lanes"]
"""Halves of Brownian increments that are still to come."""

_STRETCH = 0.3
_MOST_STRETCHED = 4


def _philox_keys(words: Words, dimensions: Array, rows: Array) -> tuple[Array, Array]:
    key = jax.random.wrap_key_data(words, impl="philox4x32")
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, dimensions)), rows


def _philox_bits(keys_and_rows: tuple[Array, Array]) -> UInt32[Array, "k rows lanes"]:
    """Pseudo-random words from Philox, the fastest of JAX's generators that is sound under vmap."""
    words, rows = keys_and_rows
    particles = rows[:, None] * np.uint32(LANES) + jnp.arange(LANES, dtype=jnp.uint32)[None]
    fold_all = jax.vmap(jax.vmap(jax.random.fold_in, (None, 0)), (None, 0))
    keys = jax.vmap(fold_all, (0, None))(jax.random.wrap_key_data(words, impl="philox4x32"), particles)
    return jax.random.key_data(keys)[..., 0]


# Each sampler in two stages: the work that particles share, and the work for each.
_SAMPLERS: dict[str, Any] = {"random": (_philox_keys, _philox_bits), "sobol": (sobol_points, scrambled)}


def _centred(bits: Array) -> Array:
    """Midpoints of equal cells of (-1, 1), as many as the precision can tell apart."""
    dropped = 8 if float_type() == np.float32 else 0
    signed = jax.lax.bitcast_convert_type(bits, jnp.int32) >> dropped
    return (signed.astype(float) + 0.5) * 2.0 ** (dropped - 31)


def stretch_of(sampler: str, noises: int) -> float:
    """The factor c by which the Brownian path's end point is drawn too wide, for a weight to undo.

    Sobol points gain little on an integrand that grows without bound at the edge of the cube, as a
    moment of a lognormal law does. Times the weight, it falls to zero there. For one that does not
    grow, the variance rises by about a tenth. With many noises no one end point matters that much.
    """
    return 1 + _STRETCH / math.sqrt(noises) if sampler == "sobol" and noises <= _MOST_STRETCHED else 1.0


@dataclasses.dataclass(frozen=True)
class Noise:
    """The inputs of the `size` particles from number `first` on, in one stream."""

    sampler: str
    stream: Stream
    first: Any
    size: int
    stretch: Any = 1.0

    @property
    def particles(self) -> UInt32[Array, " n"]:
        """The particles' numbers."""
        return jnp.asarray(self.first, jnp.uint32) + jnp.arange(self.size, dtype=jnp.uint32)

    def _shared(self, words: Words, start: Any, count: int) -> Any:
        dimensions = jnp.asarray(start, jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)
        rows = jnp.asarray(self.first, jnp.uint32) // LANES + jnp.arange(self.size // LANES, dtype=jnp.uint32)
        return _SAMPLERS[self.sampler][0](words, dimensions, rows)

    def _expanded(self, shared: Any) -> Float[Array, "count rows lanes"]:
        return _centred(_SAMPLERS[self.sampler][1](shared))

    def uniform(self, words: Words, start: Any, count: int) -> Float[Array, "count n"]:
        """`count` dimensions from `start` on, uniform on (-1, 1)."""
        if not count:
            return jnp.zeros((0, self.size), float)
        return stored(self._expanded(stored(self._shared(words, start, count)))).reshape(count, self.size)

    def keys(self) -> Array:
        """A key for each particle, for a law that the user gives as a function."""
        return as_key(fold(self.stream.initial, self.particles))

    def initial(self, law: Initial, params: Any) -> Float[Array, " n *state"]:
        """The initial values, which take the first dimensions."""
        uniform = self.uniform(self.stream.initial, 0, law.dimensions)
        return jax.vmap(law.draw, (1, 0, None))(uniform, self.keys(), params)

    def importance(self, skip: int, noises: int) -> Float[Array, " n"]:
        """The density of the true end point over that of the stretched one: c exp((1 - c²) z² / 2)."""
        z = standard_normal(self.uniform(self.stream.increments, skip, noises))
        return self.stretch**noises * jnp.exp((1 - self.stretch**2) / 2 * jnp.square(z).sum(0))

    def jitter(self, step: Any) -> Float[Array, " n"]:
        """Where within a step each particle reads the time: a randomly shifted lattice on (0, 1)."""
        shift = self.stream.increments[0] + jnp.asarray(step, jnp.uint32) * np.uint32(0x91E10DA5)
        return (_centred(self.particles * np.uint32(0xC13FA9A9) + shift) + 1) / 2

    def increment(
        self, pending: Pending, offset: Any, step: Any, roots: Any, depth: Any, skip: int
    ) -> tuple[Pending, Float[Array, "r n"]]:
        """The next increment of a Brownian path on [0, 1], cut into roots · 2^depth steps.

        This is the Brownian bridge, walked in time order: an increment over a time τ splits into
        halves w/2 ± √τ z/2. A split has the same dimension at every depth, the widest first, so
        Sobol points serve where most variance is, and paths of all depths are one path.
        `pending[offset + j]` keeps the half that is still to come at depth j. The first `skip`
        dimensions belong to the initial value.
        """
        step, depth = jnp.asarray(step, jnp.int32), jnp.asarray(depth, jnp.int32)
        count = pending.shape[1]
        lowest_bit = step & -step
        splits = jnp.minimum(jax.lax.population_count(lowest_bit - 1), depth + 1)
        splits = jnp.where(splits >= depth, depth + 1, splits)

        def split(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pending, whole = carry
            parent = jnp.maximum(j - 1, 0)
            intervals = (roots << parent).astype(jnp.int32)
            node = jnp.where(j == 0, 0, intervals) + (step >> (depth - parent))
            spread = jnp.where(j == 0, self.stretch, 0.5) * jax.lax.rsqrt(intervals.astype(float))
            spread, shared = stored(
                (spread, self._shared(self.stream.increments, skip + node * count, count))
            )
            pending = put(pending, offset + j, whole / 2 - spread * standard_normal(self._expanded(shared)))
            return pending, whole - take(pending, offset + j)

        # A root is the first half of an increment of zero, and nothing reads its second half.
        whole = jnp.where(splits > depth, 0.0, take(pending, offset + jnp.maximum(depth - splits, 0)))
        pending, whole = jax.lax.fori_loop(depth + 1 - splits, depth + 1, split, (pending, whole))
        return pending, whole.reshape(count, self.size)
