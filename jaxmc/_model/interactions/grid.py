"""A grid on the state space: deposit a cloud on its nodes, and interpolate between them."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxmc._jax.devices.hardware import Hardware


class Rows(tuple):
    """A table of numbers that can be hashed, and that JAX takes for one array."""

    @classmethod
    def of(cls, table: ArrayLike) -> "Rows":
        return cls(map(tuple, np.asarray(table, float).tolist()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grid:
    """Nodes evenly spaced in u = asinh((x - centre) / scale), for |u| up to `span`.

    They are nearly even within `scale` of the centre and thin out geometrically beyond it, so a
    heavy tail costs few cells. A particle beyond `reach` keeps its mass and counts as standing
    there. These four fields have one entry per component of the state.

    An interaction that needs other nodes keeps them here too, so that one `resolution` refines them all.
    """

    centre: tuple[float, ...]
    scale: tuple[float, ...]
    span: tuple[float, ...]
    reach: tuple[float, ...]
    resolution: int = dataclasses.field(default=0, metadata={"static": True})
    widening: float = dataclasses.field(default=1.0, repr=False)
    """The factor on the width of the cells, which is 2 in a `degraded` grid."""
    track: Rows | None = dataclasses.field(default=None, repr=False, hash=False)
    """The law's location and width at some times, for nodes that follow it. See `frames.py`."""
    landmarks: Rows | None = dataclasses.field(default=None, repr=False, hash=False)
    """Scattered states, which take the place of nodes in many dimensions. See `landmarks.py`."""
    grading: float = dataclasses.field(default=1.0, repr=False, metadata={"static": True})
    """Step k of K begins at the share (k/K)^grading of the time, so above 1 the first steps are short."""

    def __post_init__(self) -> None:
        # As read from a file.
        vars(self).update(
            {n: Rows(rows) for n in ("track", "landmarks") if type(rows := vars(self)[n]) is tuple}
        )

    @classmethod
    def around(cls, points: Float[np.ndarray, "times n d"]) -> "Grid":
        """A grid that is even over the bulk of clouds at several times, and reaches far past them."""
        points = points.astype(np.float64)
        low, high = np.quantile(points, [0.05, 0.95], axis=1)
        centre = (low.min(0) + high.max(0)) / 2
        farthest = np.abs(points - centre).max((0, 1))
        scale = high.max(0) - centre
        scale = np.where(scale > 0, scale, np.where(farthest > 0, farthest, 1e-3 * (1 + np.abs(centre))))
        span = np.arcsinh(4 * np.maximum(farthest / scale, 1))
        centre, scale, span = (tuple(field.tolist()) for field in (centre, scale, span))
        return cls(centre, scale, span, span)

    @property
    def break_even(self) -> int:
        """About how many particles cost as much to summarise as the summary's own table does to fill."""
        return 4096 if self.landmarks is None else 256

    def replace(self, **changes: Any) -> "Grid":
        return dataclasses.replace(self, **changes)

    def refined(self) -> "Grid":
        """The next resolution, with about twice the range."""
        span = tuple(u + math.log(2) for u in self.span)
        return self.replace(span=span, reach=span, resolution=self.resolution + 1)

    def degraded(self) -> "Grid":
        """A coarser grid, with twice the cell width and half the range, to estimate this one's bias."""
        span, reach = tuple(2 * u for u in self.span), tuple(u - math.log(2) for u in self.reach)
        return self.replace(span=span, reach=reach, widening=2.0)

    def degradations(self) -> list["Grid"]:
        """The coarser grids to compare with: one for each half of the landmarks, as one may agree by luck."""
        if self.landmarks is None:
            return [self.degraded()]
        even, odd = self.landmarks[::2], self.landmarks[1::2]
        return [self.degraded().replace(landmarks=Rows(rows)) for rows in (even + odd, odd + even)]

    def axis(self, component: int, cells: int) -> "Axis":
        """The grid along one component."""
        step = 2 * self.span[component] / (cells - 4)
        return Axis(self.centre[component], self.scale[component], step, self.reach[component], cells)


@jax.custom_jvp
def _limited_asinh(z: Array, reach: Any) -> Array:
    side = jnp.where(z < 0, -1.0, 1.0)
    return side * jnp.minimum(jnp.log(side * z + jnp.sqrt(1 + z * z)), reach)


# In closed form, reverse mode keeps one array and not six.
_limited_asinh.defjvps(
    lambda dz, u, z, reach: jnp.where(jnp.abs(u) < reach, jax.lax.rsqrt(1 + z * z), 0) * dz, None
)


class AxisLike(Protocol):
    """The nodes of a grid along one component, however they are spaced."""

    @property
    def cells(self) -> int:
        """The number of nodes."""

    def locate(self, x: Array, hardware: Hardware) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
        """The node at or below x, and how far x is towards the next."""

    def in_cells(self, x: np.ndarray) -> np.ndarray:
        """On the host, the position of x in cells from any origin, as if the nodes had no end."""


class Axis(NamedTuple):
    """One axis of a grid."""

    centre: Any
    scale: Any
    step: Any
    reach: Any
    cells: int

    def nodes(self, xp: Any = jnp, shift: float = 0.0) -> Any:
        """The positions of the nodes, each moved by `shift` cells."""
        offsets = xp.arange(self.cells, dtype=float) - ((self.cells - 1) / 2 - shift)
        return self.centre + self.scale * xp.sinh(offsets * self.step)

    def in_cells(self, x: np.ndarray) -> np.ndarray:
        return np.arcsinh((x - self.centre) / self.scale) / self.step

    def place(self, x: Array) -> Array:
        """The position of x, counted in cells from the first node."""
        z = (x - self.centre) * (1 / self.scale)
        return _limited_asinh(z, self.reach) * (1 / self.step) + (self.cells - 1) / 2

    def locate(self, x: Array, hardware: Hardware) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
        place = hardware.barrier(self.place(x))
        below = jnp.floor(place)
        return jnp.clip(below.astype(jnp.int32), 1, self.cells - 3), place - below


Rule = Callable[[Array], dict[int, Array]]


def linear(s: Array) -> dict[int, Array]:
    """Weights of the neighbouring nodes, by offset. They are never negative."""
    return {0: 1 - s, 1: s}


def cubic(s: Array) -> dict[int, Array]:
    """Lagrange weights of four nodes, by offset. For a smooth kernel the error is of fourth order."""
    inner, outer = s * (s - 1) * (1 / 6), (s + 1) * (s - 2) * 0.5
    return {-1: inner * (2 - s), 0: outer * (s - 1), 1: -outer * s, 2: inner * (s + 1)}


def _stencil(
    axes: Sequence[AxisLike], rule: Rule, point: Sequence[Array], hardware: Hardware
) -> tuple[Array, dict[int, Array]]:
    """The flat index of the cell that holds a point, and the weights of nodes by flat offset from it."""
    strides = [math.prod(axis.cells for axis in axes[i + 1 :]) for i in range(len(axes))]
    located = [axis.locate(x, hardware) for axis, x in zip(axes, point, strict=True)]
    index: Any = sum(stride * below for stride, (below, _) in zip(strides, located, strict=True))
    weights: dict[int, Any] = {}
    # In reverse mode the weights are cheaper to compute again than to keep.
    rule = jax.checkpoint(rule, prevent_cse=False)
    for corner in itertools.product(*(rule(share).items() for _, share in located)):
        offset = sum(stride * step for stride, (step, _) in zip(strides, corner, strict=True))
        weights[offset] = math.prod(weight for _, weight in corner)
    return index, weights


_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def deposit(
    axes: Sequence[AxisLike], rule: Rule, cloud: Sequence[Array], mass: Array, hardware: Hardware
) -> Array:
    """The mass at each node, flattened, of a cloud given as one array per axis.

    A particle may carry several masses, along leading axes. In the result they follow the nodes.
    """
    index, weights = _stencil(axes, rule, cloud, hardware)
    nodes, rows = math.prod(axis.cells for axis in axes), mass.reshape(-1, mass.shape[-1])
    shares = jnp.concatenate([rows.T * w[:, None] for w in weights.values()], -1)
    by_cell = jnp.zeros((nodes, shares.shape[-1]), mass.dtype).at[index].add(shares, **_IN_BOUNDS)
    parts = [
        jnp.roll(part, offset, 0)
        for part, offset in zip(jnp.split(by_cell, len(weights), 1), weights, strict=True)
    ]
    return sum(parts[1:], parts[0]).reshape(nodes, *mass.shape[:-1])


def interpolate(
    axes: Sequence[AxisLike], rule: Rule, table: Array, point: Sequence[Array], hardware: Hardware
) -> Array:
    """The value at one point of a table whose first axis runs over the flattened nodes."""
    index, weights = _stencil(axes, rule, point, hardware)
    terms = [weight * table.at[index + offset].get(**_IN_BOUNDS) for offset, weight in weights.items()]
    return sum(terms[1:], terms[0])
