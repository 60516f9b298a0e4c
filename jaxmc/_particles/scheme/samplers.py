"""The samplers: a block's random inputs, and the order in which its particles take them."""

import abc
import copy
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.keys import KeyData, centred, mix, threefry
from jaxmc._model.equation import Equation
from jaxmc._model.initial import standard_normal
from jaxmc._model.interactions.summary import put, put_at, take
from jaxmc._particles.scheme import loops
from jaxmc._particles.scheme.sobol import LANES, scrambled, sobol_points
from jaxmc._problem.plan import MULTILEVEL

Bridge = Float[Array, "slots r rows lanes"]
"""The values of W that the Brownian bridge construction has drawn and the steps have not yet passed."""

_U = np.uint32
_STRETCH, _MOST_STRETCHED = 0.3, 4
"""How much wider W's end point is drawn, and for up to how many noises. See `Sobol.stretch`."""
_DEEPEST = 24
"""A plan has at most 2^24 steps."""
_LATTICE = 99
"""The generator of `Sorted`. 99/256 has a continued fraction of small terms, so the lattice is even."""


class Source(NamedTuple):
    """The inputs of the `size` particles from number `first` on, in one stream."""

    key_data: KeyData
    first: UInt32[Array, ""]
    size: int
    hardware: Hardware

    @property
    def particles(self) -> UInt32[Array, " n"]:
        return self.first + jnp.arange(self.size, dtype=_U)


class Brownian(NamedTuple):
    """A block's Brownian paths over 2^depth steps of length 1. A run may stop before their end."""

    source: Source
    noises: int
    skip: int
    """How many dimensions of each point went to the particle's start."""
    depth: loops.Count
    offset: loops.Count
    """The block's first slot in the bridge."""


class Sampler(abc.ABC):
    """A point in the unit cube for each particle, which gives its start and its Brownian path."""

    keeps_identity = True
    """Whether a particle keeps its place in its block, so that runs on one key share their paths."""
    variance_rate = 1.0
    """Variance is expected to fall as N^-rate. Where it does better, the solver's next stage sees it."""
    low_discrepancy = False
    """Whether its points are spread more evenly than independent ones."""
    end_matters = True
    """Whether the answer depends on a Brownian path's end point more than on its other parts."""
    favours_rare = False
    """Whether rare starts and early jumps get more particles, of less mass. See `_model/importance.py`."""
    group = 0
    """If not 0, particles take their noise jointly in groups of this many, and a block holds whole groups."""

    def refusal(self, equation: Equation, method: str) -> str:
        """Why it cannot serve this equation and method, as a phrase to follow its name; or "" if it can."""
        return ""

    @abc.abstractmethod
    def _shared(self, key_data: KeyData, dimensions: Array, rows: Array) -> PyTree[Array]:
        """The part of the points' computation that many particles share. `_bits` completes it."""

    @abc.abstractmethod
    def _bits(self, shared: PyTree[Array], lanes: Array | None = None) -> UInt32[Array, "k rows lanes"]: ...

    def _points(self, source: Source, start: loops.Count, count: int) -> PyTree[Array]:
        dimensions = jnp.asarray(start).astype(_U) + jnp.arange(count, dtype=_U)
        rows = source.first // _U(LANES) + jnp.arange(source.size // LANES, dtype=_U)
        return self._shared(source.key_data, dimensions, rows)

    def uniform(self, source: Source, start: loops.Count, count: int) -> Float[Array, "count n"]:
        """`count` dimensions from `start` on, uniform on (-1, 1)."""
        if not count:
            return jnp.zeros((0, source.size), float)
        barrier = source.hardware.barrier
        return barrier(centred(self._bits(barrier(self._points(source, start, count))))).reshape(count, -1)

    def stretch(self, noises: int) -> float:
        """The factor c by which the path's end point is drawn too wide, for the particle's mass to undo."""
        return 1.0

    def for_the_long_run(self) -> "Sampler":
        """The same with no stretch. The end point is forgotten there, and uneven masses only add noise."""
        sampler = copy.copy(self)
        sampler.end_matters = False
        return sampler

    def slots(self, depth: loops.Count) -> loops.Count:
        """How many slots of the bridge a block's paths take."""
        return depth + 2

    def _midpoint(self, paths: Brownian, mean: Array, number: Array, height: Array) -> Array:
        """W at a step that is an odd multiple of 2^height, given `mean`, the mean of its neighbours.

        Each time has the same dimension at every depth, the widest interval first. So the best Sobol
        dimensions carry the most variance, and the paths of all step sizes are one path.
        """
        level = paths.depth - height
        dimension = jnp.where(level > 0, (1 << jnp.maximum(level - 1, 0)) + (number >> (height + 1)), 0)
        spread = jnp.sqrt((1 << height).astype(float)) * jnp.where(
            level > 0, 0.5**0.5, self.stretch(paths.noises)
        )
        shared = self._points(paths.source, paths.skip + dimension * paths.noises, paths.noises)
        spread, shared = paths.source.hardware.barrier((spread, shared))
        return mean + spread * standard_normal(centred(self._bits(shared)))

    def begin(self, paths: Brownian, bridge: Bridge) -> tuple[Bridge, Float[Array, " n"]]:
        """Draw W at steps 1, 2, 4, ..., and give each particle's likelihood ratio, c exp((1 - c²) z² / 2)."""
        barrier, c = paths.source.hardware.barrier, self.stretch(paths.noises)

        def halve(level: Array, bridge: Bridge) -> Bridge:
            height = jnp.asarray(paths.depth - level, jnp.int32)
            value = self._midpoint(paths, take(bridge, paths.offset + height + 1) / 2, 1 << height, height)
            return put(bridge, paths.offset + height, barrier(value))

        origin = put(bridge, paths.offset + paths.depth + 1, jnp.zeros(bridge.shape[1:], float))
        bridge = jax.lax.fori_loop(0, paths.depth + 1, halve, origin)
        if c == 1:
            return bridge, jnp.ones(paths.source.size, float)
        squares = jnp.square(take(bridge, paths.offset + paths.depth)).sum(0).reshape(-1)
        rate = (1 / c**2 - 1) / 2 / jnp.asarray(1 << paths.depth, float)
        return bridge, c**paths.noises * jnp.exp(rate * barrier(squares))

    def increment(
        self, paths: Brownian, bridge: Bridge, step: Int[Array, ""]
    ) -> tuple[Bridge, Float[Array, "r n"]]:
        """W(step + 1) - W(step).

        Slot j holds W at the first step, from this one on, that is an odd multiple of 2^j. The slot that
        this step frees is filled again, so each step draws one normal and needs no loop.
        """
        height = loops.trailing_zeros(step, paths.depth + 1)

        def at(ahead: Array | int) -> Array:
            return take(bridge, paths.offset + loops.trailing_zeros(step + ahead, paths.depth + 1))

        mean = (at(1 << height) + at(3 << height)) / 2
        fresh = self._midpoint(paths, mean, step + (2 << height), height)
        fresh, change = paths.source.hardware.barrier((fresh, (at(1) - at(0)).reshape(paths.noises, -1)))
        return put_at(bridge, (paths.offset + height,), fresh, paths.source.hardware), change

    def rademacher(self, paths: Brownian, step: Array, count: int) -> Float[Array, "count n"]:
        """Rademacher variables for one step, from the dimensions that follow the path's own."""
        start = paths.skip + (paths.noises << paths.depth) + step * count
        return jnp.where(self.uniform(paths.source, start, count) > 0, 1.0, -1.0).astype(float)

    def common(self, key_data: KeyData, path: Array, noises: int, depth: loops.Count, step: Array) -> Array:
        """An increment of the common noise: the same construction for one path, summed with no state."""
        level = jnp.arange(_DEEPEST + 1, dtype=jnp.int32)
        height = jnp.maximum(depth - jnp.maximum(level - 1, 0), 0)
        dimension = jnp.where(level > 0, (1 << jnp.maximum(level - 1, 0)) + (step >> height), 0)
        sign = jnp.where(level > 0, 1 - 2 * ((step >> jnp.maximum(height - 1, 0)) & 1), 1)
        sign = sign * (level <= depth).astype(int)
        dimensions = (dimension[:, None] * noises + jnp.arange(noises, dtype=jnp.int32)[None]).astype(_U)
        shared = self._shared(key_data, dimensions.reshape(-1), path[None] // _U(LANES))
        z = standard_normal(centred(self._bits(shared, path[None] % _U(LANES)))).reshape(-1, noises)
        return (z * (sign.astype(float) * jax.lax.rsqrt((1 << height).astype(float)))[:, None]).sum(0)

    def arrange(self, states: Float[Array, "*state n"], masses: Float[Array, " n"]) -> Array:
        """The states, in the order in which they take the next step's noise."""
        return states


class Random(Sampler):
    """Pseudo-random numbers."""

    def _shared(self, key_data: KeyData, dimensions: Array, rows: Array) -> PyTree[Array]:
        return key_data, dimensions, rows

    def _bits(self, shared: PyTree[Array], lanes: Array | None = None) -> Array:
        key_data, dimensions, rows = shared
        lanes = jnp.arange(LANES, dtype=_U) if lanes is None else lanes
        particles = rows[:, None] * _U(LANES) + lanes[None]
        return threefry(key_data, particles[None], dimensions[:, None, None])[0]


class Sobol(Sampler):
    """Scrambled Sobol points."""

    variance_rate = 1.35
    low_discrepancy = True

    def _shared(self, key_data: KeyData, dimensions: Array, rows: Array) -> PyTree[Array]:
        return sobol_points(key_data, dimensions, rows)

    def _bits(self, shared: PyTree[Array], lanes: Array | None = None) -> Array:
        return scrambled(shared if lanes is None else shared._replace(by_lane=shared.by_lane[:, lanes]))

    def stretch(self, noises: int) -> float:
        """Sobol points gain little on an integrand that grows without bound at the edge of the cube.

        A moment of a lognormal law does, but times the mass it falls to zero there. For one that does not
        grow, the variance rises by about a tenth. With many noises no one end point matters that much.
        """
        return 1 + _STRETCH / math.sqrt(noises) if self.end_matters and 0 < noises <= _MOST_STRETCHED else 1.0


class SobolTails(Sobol):
    """Sobol points, with importance sampling of the initial law and of each first jump."""

    favours_rare = True


@jax.custom_jvp
def _ascending(rows: Array) -> Array:
    """Each row in ascending order. It is sorted as integers, which XLA compares several times as fast."""
    kind = np.dtype(f"i{rows.dtype.itemsize}")

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(kind).max, bits)

    ordered = jax.lax.sort(flipped(jax.lax.bitcast_convert_type(rows, kind)), is_stable=False)
    return jax.lax.bitcast_convert_type(flipped(ordered), rows.dtype)


_ascending.defjvp(lambda primals, tangents: jax.jvp(jax.lax.sort, primals, tangents))


class Sorted(Sobol):
    """Array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008), for a scalar state.

    At each step the particle of rank i takes the normal quantile of i a / N + shift, folded by the tent
    map. Each increment is normal, whatever the cloud, and together they move the cloud's law almost exactly.
    Large clouds are sorted in groups, since a sort's cost grows faster than its gain.
    """

    keeps_identity = False
    variance_rate = 1.0
    group = 256

    def refusal(self, equation: Equation, method: str) -> str:
        if math.prod(equation.traits.state) > 1 or equation.traits.noises != 1:
            return "needs a scalar state that one Brownian motion drives"
        if method in MULTILEVEL:
            return (
                f"gives runs with different steps different paths, and {method} subtracts them path by path"
            )
        if any(event.clocks for event in equation.events):
            return (
                "moves states between particles, and under Absorb, Reset or Jumps each particle has a clock"
            )
        return ""

    def stretch(self, noises: int) -> float:
        return 1.0

    def slots(self, depth: loops.Count) -> loops.Count:
        return 0

    def begin(self, paths: Brownian, bridge: Bridge) -> tuple[Bridge, Array]:
        return bridge, jnp.ones(paths.source.size, float)

    def increment(self, paths: Brownian, bridge: Bridge, step: Array) -> tuple[Bridge, Array]:
        source, group = paths.source, self.group
        firsts = source.first + jnp.arange(0, source.size, group, dtype=_U)
        label = (step + (1 << paths.depth)).astype(_U)
        shifts = mix(mix(mix(label ^ source.key_data[0]) + firsts) ^ source.key_data[1])
        shifts = source.hardware.barrier(shifts)
        lattice = jnp.arange(group, dtype=_U) * _U(_LATTICE * 2**32 // group)
        folded = 2 * jnp.abs(centred(lattice[None] + shifts[:, None])) - 1
        return bridge, source.hardware.barrier(standard_normal(folded)).reshape(1, -1)

    def arrange(self, states: Array, masses: Array) -> Array:
        # Places that hold no particle are at the block's end, and stay there.
        present = (masses > 0).reshape(states.shape)
        groups = jnp.where(present, states, jnp.nan).reshape(-1, self.group)
        return jnp.where(present, _ascending(groups).reshape(states.shape), states)


SAMPLERS: dict[str, Sampler] = {
    "random": Random(),
    "sobol": Sobol(),
    "sobol-tails": SobolTails(),
    "sorted": Sorted(),
}
