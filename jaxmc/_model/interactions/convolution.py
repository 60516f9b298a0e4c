"""Interaction through a function of the difference of two particles, by FFT."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc._errors import ModelError
from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._jax.tracing.values import chosen_component
from jaxmc._model.interactions.base import Setting, Singularity
from jaxmc._model.interactions.line import Line, LineOperator, pair_sum
from jaxmc._model.interactions.local import Local, Mesh, Ring
from jaxmc._model.interactions.moments import OfFunction

_CELLS_BY_DIMENSION = {1: (128, 512, 2048, 8192), 2: (64, 128, 256), 3: (24, 48, 96)}
_POINTS_IN_A_CELL = {1: 16, 2: 2, 3: 2}
_POINTS_BESIDE_ZERO = 6


class _Segment(NamedTuple):
    """An axis of even nodes about a centre. A particle beyond `reach` counts as standing there."""

    centre: Array
    step: Array
    reach: Array
    cells: int

    def in_cells(self, x: np.ndarray) -> np.ndarray:
        return x / float(self.step)

    def within(self, x: Array) -> Array:
        return jnp.clip(x - self.centre, -self.reach, self.reach)

    def locate(self, x: Array, hardware: Hardware) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
        place = hardware.barrier(self.within(x) * (1 / self.step) + (self.cells - 1) / 2)
        below = jnp.clip(place.astype(jnp.int32), 0, self.cells - 2)
        return below, place - below.astype(float)


class _Quadrature(NamedTuple):
    """The integrals of a function against the hat functions of `length` nodes, from -length/2 on.

    Each cell has a Gauss-Legendre rule. Beside 0 the substitution z = u⁴ absorbs a singularity. No point is
    at 0 and all have a mirror image, so an odd kernel gives its principal value.
    """

    length: int
    order: int

    @staticmethod
    @functools.cache
    def _rule(count: int, power: int) -> tuple[np.ndarray, np.ndarray]:
        points, weights = np.polynomial.legendre.leggauss(count)
        points = (points + 1) / 2
        return points**power, weights / 2 * power * points ** (power - 1)

    def _rules(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self._rule(self.order, 1), self._rule(max(self.order, _POINTS_BESIDE_ZERO), 4)]

    def points(self) -> np.ndarray:
        """The quadrature points, counted in cells from 0."""
        (plain, _), (graded, _) = self._rules()
        cells = np.arange(self.length + 1) - self.length // 2 - 1
        return np.concatenate([(plain[:, None] + cells).ravel(), -graded, graded])

    def means(self, values: Array) -> Array:
        """The integrals, from the function's values at `points` along the first axis."""

        def moment(rows: Array, weights: np.ndarray) -> Array:
            return functools.reduce(jnp.add, map(jnp.multiply, rows, weights.tolist()))

        (plain, weights), (graded, own), zero = *self._rules(), self.length // 2 + 1
        cells, below, above = jnp.split(values, [len(values) - 2 * len(graded), len(values) - len(graded)])
        cells, number = cells.reshape(self.order, -1, *values.shape[1:]), np.arange(self.length + 1)
        number = number.reshape(-1, *[1] * (values.ndim - 1))

        def by_cell(share: np.ndarray, share_below: np.ndarray, share_above: np.ndarray) -> Array:
            choices = [moment(below, own * share_below)[None], moment(above, own * share_above)[None]]
            return jnp.select([number == zero - 1, number == zero], choices, moment(cells, weights * share))

        return by_cell(plain, 1 - graded, graded)[:-1] + by_cell(1 - plain, graded, 1 - graded)[1:]


def _deconvolution(length: int) -> np.ndarray:
    """The deconvolution 1 / sinc⁶(ξ/2), to fourth order. Deposit, kernel and reading each smooth by sinc²."""
    square = np.sin(np.pi * np.arange(length) / length) ** 2
    return 1 + square + 13 / 15 * square**2


@dataclasses.dataclass(frozen=True)
class Convolution(Local, OfFunction):
    """m = E k(x - Y, p), a real or complex array of any shape, in one to three dimensions.

    The difference is of the whole state, or of the `component` or tuple of components named. On a
    `Periodic` axis it is that to the nearest image. `k` may jump, or be singular at 0, where it is never
    evaluated: it must be integrable there, or odd like 1/z, which gives the principal value.

    The mass goes to even nodes that follow the law, and an FFT convolves it with the means of `k` around
    each node, so the cost is linear in the particles. `solve` chooses the nodes' spacing and range, and
    their bias is in the error as "grid". Even nodes suit neither a very heavy tail nor clusters that are
    far apart. A collapse under a kernel that is unbounded at 0 is reported as one.
    """

    k: Callable[..., object]
    component: int | tuple[int, ...] | None = None

    leaves = ("k",)
    has_edges = True
    pairs_on_line = True
    singularity = Singularity(
        "grid",
        "The law collapses: by t = {t:.3g}, {share:.0%} of the mass has gathered at one point, as far as the "
        "finest cells can tell. The kernel in Convolution is infinite there, and the equation does not say "
        "what follows. Weaken the attraction, add noise, spread out initial, or ask for an earlier time.",
    )

    def frozen(self, tracer: Tracer) -> Self:
        given, state = self.component, tracer.state
        listed = range(math.prod(state)) if given is None else np.ravel(np.array(given, object))
        chosen = tuple(chosen_component(one, state, "Convolution") for one in listed)
        if len(chosen) not in _CELLS_BY_DIMENSION or len(set(chosen)) < len(chosen):
            raise ModelError(
                f"Convolution works on one to three different components, but component={given!r} means "
                f"{chosen}. Name them, as in component=(0, 1), or use Kernel, which takes any number."
            )
        shape = state if given is None else np.shape(given)[:1]
        k = tracer(self.k, "The function in Convolution", "z", "p", complex_ok=True, z=shape)
        return self.replace(k=k, component=chosen)

    @property
    def components(self) -> tuple[int, ...]:
        assert isinstance(self.component, tuple)
        return self.component

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        return _CELLS_BY_DIMENSION[len(self.components)]

    def axes(self, mesh: Mesh) -> list[_Segment | Ring]:
        """The axes. A finer grid reaches further too, and a degraded one two thirds as far."""
        growth = max(mesh.cells / self.grid_cells(())[0], 1) ** (1 / (2 + len(self.components)))

        def segment(i: int) -> _Segment:
            radius = growth * mesh.frame.radius[i]
            step = 2 * radius * mesh.widening / (mesh.cells - 1)
            return _Segment(mesh.frame.mean[i], step, radius * 2 / (1 + mesh.widening), mesh.cells)

        return [mesh.ring(i) or segment(i) for i in self.components]

    def _kernel(self, mesh: Mesh, *z: Array) -> Array:
        shape = self.function.program.arguments[0].shape
        return self.function(jnp.stack(z).reshape(shape), mesh.setting.params).reshape(-1)

    def ignores_detail(self, setting: Setting) -> bool:
        """Whether k changes no more within a cell of 0 than over the next few."""
        mesh = self.last_mesh(setting)
        steps = [float(axis.step) for axis in self.axes(mesh)]
        inner, middle, outer = (
            np.asarray(self._kernel(mesh, *(jnp.asarray(share * step) for step in steps)))
            for share in (1 / 256, 1 / 2, 4)
        )
        return bool(np.abs(inner - middle).max() <= np.abs(middle - outer).max())

    def _means(self, mesh: Mesh) -> Float[Array, "entries ..."]:
        """The kernel's local mean at each difference of two nodes, with 0 in the middle."""
        axes, count = self.axes(mesh), _POINTS_IN_A_CELL[len(self.components)]
        rules = [_Quadrature(mesh.cells * (1 if isinstance(axis, Ring) else 2), count) for axis in axes]
        points = [
            jnp.asarray(rule.points(), float) * axis.step for rule, axis in zip(rules, axes, strict=True)
        ]
        kernel: Callable[..., Array] = functools.partial(self._kernel, mesh)
        for i, axis in enumerate(axes):
            kernel = jax.vmap(kernel, [0 if j == i else None for j in range(len(axes))], -1)
            if isinstance(axis, Ring):
                points[i] -= axis.length * jnp.round(points[i] / axis.length)
        values = kernel(*mesh.setting.hardware.barrier(points))
        for i, (rule, axis) in enumerate(zip(rules, axes, strict=True), 1):
            values = rule.means(jnp.moveaxis(mesh.setting.hardware.barrier(values), i, 0))
            if isinstance(axis, Ring):
                offsets = (np.arange(rule.length) - rule.length // 2 + 0.5).reshape(-1, *[1] * len(axes))
                values = jnp.where(jnp.abs(offsets) * axis.widening < rule.length / 2, values, 0)
            values = jnp.moveaxis(values, 0, i)
        return values

    def table(self, deposits: Array, mesh: Mesh, t: Array) -> Array:
        axes, kernel = self.axes(mesh), self._means(mesh)
        lengths, masses = kernel.shape[1:], deposits.reshape([axis.cells for axis in axes])
        for i, axis in enumerate(axes):
            if isinstance(axis, Ring):
                masses = jnp.moveaxis(axis.closed(jnp.moveaxis(masses, i, 0)), 0, i)
        along = range(1, len(axes) + 1)
        spectrum = jnp.fft.rfftn(kernel, lengths, along) * jnp.fft.rfftn(masses[None], lengths, along)
        for i, length in enumerate(lengths, 1):
            # The signs move the kernel's 0 from the middle to the start.
            gain = (_deconvolution(length) * (-1) ** np.arange(length))[: spectrum.shape[i]]
            spectrum *= jnp.expand_dims(jnp.asarray(gain, spectrum.dtype), [j for j in (0, *along) if j != i])
        field = jnp.fft.irfftn(spectrum, lengths, along)
        for i, axis in enumerate(axes, 1):
            field = jnp.moveaxis(field, i, 0)
            field = jnp.moveaxis(axis.opened(field) if isinstance(axis, Ring) else field[: axis.cells], 0, i)
        # Neither rounding nor the deconvolution may make the mean of a positive kernel negative.
        floor = jnp.where((kernel.reshape(len(kernel), -1) >= 0).all(1), 0, -jnp.inf)
        return jnp.maximum(field.reshape(len(field), -1).T, floor[None])

    def read(self, table: Array, mesh: Mesh, point: list[Array]) -> Array:
        """m at a point. Beyond the nodes it changes as it would if all the mass were at the centre."""
        m, axes = super().read(table, mesh, point), self.axes(mesh)
        if len(free := [axis for axis in axes if isinstance(axis, _Segment)]) == len(axes):
            pairs = list(zip(free, point, strict=True))
            beyond = functools.reduce(
                jnp.logical_or, (jnp.abs(x - axis.centre) > axis.reach for axis, x in pairs)
            )
            far = [jnp.where(beyond, x - axis.centre, axis.reach) for axis, x in pairs]
            edge = [jnp.where(beyond, axis.within(x), axis.reach) for axis, x in pairs]
            m = mesh.setting.hardware.barrier(m) + (self._kernel(mesh, *far) - self._kernel(mesh, *edge))
        return m.reshape(self.shape)

    def concentration(self, deposits: Array, mesh: Mesh) -> Array:
        """The most mass around one cell. Under a bounded kernel that does no harm, and counts as none."""
        axes = self.axes(mesh)
        masses = deposits.reshape([axis.cells for axis in axes])
        for i, axis in enumerate(axes):
            if isinstance(axis, _Segment):
                # What lies beyond the nodes' reach piles up at their ends, and is no collapse.
                distance = jnp.abs(jnp.arange(axis.cells, dtype=float) - (axis.cells - 1) / 2) * axis.step
                inside = distance < axis.reach - 1.5 * axis.step
                masses = jnp.where(inside.reshape([-1 if j == i else 1 for j in range(len(axes))]), masses, 0)
            masses += jnp.roll(masses, 1, i)
        near, nearer = (
            jnp.abs(self._kernel(mesh, *(share * axis.step for axis in axes))).max() for share in (1e-3, 1e-6)
        )
        return jnp.where(nearer <= 1.2 * near, 0, masses.max())

    def on_line(self, line: Line, params: list[Array]) -> LineOperator:
        def term(x: Array, y: Array) -> Array:
            length = 0.0 if line.period is None else line.period[1] - line.period[0]
            return self.at_scalars(
                params, x - y if line.period is None else x - y - length * jnp.round((x - y) / length)
            )

        return pair_sum(term, line, self.function.rough("z") or line.period is not None)
