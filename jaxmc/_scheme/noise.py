"""The random inputs of a block of particles: initial values and Brownian increments."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmc._equation.initial import Initial, standard_normal
from jaxmc._equation.values import float_type
from jaxmc._interactions.summary import put, take
from jaxmc._scheme.keys import Stream, Words, as_key, fold
from jaxmc._scheme.sobol import LANES, sobol_bits


def _random_bits(words: Words, dimensions: Array, rows: Array) -> UInt32[Array, "k rows lanes"]:
    """Pseudo-random words from Philox, the fastest of JAX's generators that is sound under vmap."""
    particles = rows[:, None] * np.uint32(LANES) + jnp.arange(LANES, dtype=jnp.uint32)[None]
    key = jax.random.wrap_key_data(words, impl="philox4x32")
    fold_each = jax.vmap(jax.random.fold_in, (None, 0))
    keys = jax.vmap(fold_each, (0, None))(fold_each(key, dimensions), particles.reshape(-1))
    return jax.random.key_data(keys)[..., 0].reshape(len(dimensions), *particles.shape)


def _centred(bits: Array) -> Array:
    """Midpoints of equal cells of (-1, 1), as many as the precision can tell apart."""
    dropped = 8 if float_type() == np.float32 else 0
    signed = jax.lax.bitcast_convert_type(bits, jnp.int32) >> dropped
    return (signed.astype(float) + 0.5) * 2.0 ** (dropped - 31)


@dataclasses.dataclass(frozen=True)
class Noise:
    """The inputs of the `size` particles from number `first` on, in one stream."""

    sampler: str
    stream: Stream
    first: Any
    size: int

    @property
    def particles(self) -> UInt32[Array, " n"]:
        """The particles' numbers."""
        return jnp.asarray(self.first, jnp.uint32) + jnp.arange(self.size, dtype=jnp.uint32)

    def uniform(self, words: Words, start: Any, count: int) -> Float[Array, "count n"]:
        """`count` dimensions from `start` on, uniform on (-1, 1)."""
        dimensions = jnp.asarray(start, jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)
        rows = jnp.asarray(self.first // LANES, jnp.uint32) + jnp.arange(self.size // LANES, dtype=jnp.uint32)
        bits = (sobol_bits if self.sampler == "sobol" else _random_bits)(words, dimensions, rows)
        return _centred(bits).reshape(count, self.size)

    def keys(self) -> Array:
        """A key for each particle, for a law that the user gives as a function."""
        return as_key(fold(self.stream.initial, self.particles))

    def initial(self, law: Initial, params: Any) -> Float[Array, "n *state"]:
        """The initial values, which take the first dimensions."""
        uniform = self.uniform(self.stream.initial, 0, law.dimensions)
        return jax.vmap(law.draw, (1, 0, None))(uniform, self.keys(), params)

    def jitter(self, step: Any) -> Float[Array, " n"]:
        """Where within a step each particle reads the time: a randomly shifted lattice on (0, 1)."""
        shift = self.stream.increments[0] + jnp.asarray(step, jnp.uint32) * np.uint32(0x91E10DA5)
        return (_centred(self.particles * np.uint32(0xC13FA9A9) + shift) + 1) / 2

    def increment(
        self, pending: Float[Array, "slots r n"], offset: Any, step: Any, roots: Any, depth: Any, skip: int
    ) -> tuple[Float[Array, "slots r n"], Float[Array, "r n"]]:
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
            spread = jnp.where(j == 0, 1.0, 0.5) * jax.lax.rsqrt(intervals.astype(float))
            z = standard_normal(self.uniform(self.stream.increments, skip + node * count, count))
            pending = put(pending, offset + j, whole / 2 - spread * z)
            return pending, whole - take(pending, offset + j)

        # A root is the first half of an increment of zero, and nothing reads its second half.
        whole = jnp.where(splits > depth, 0.0, take(pending, offset + jnp.maximum(depth - splits, 0)))
        return jax.lax.fori_loop(depth + 1 - splits, depth + 1, split, (pending, whole))
