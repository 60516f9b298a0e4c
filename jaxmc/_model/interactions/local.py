"""What `Conditional`, `Density` and `Convolution` share: a grid that moves with the law.

This is the cloud-in-cell method: a particle deposits its mass on the nodes around it, and reads m from them,
with linear weights. That smooths the law at second order in the cell width, and each interaction corrects
for it on the nodes. The error in an expectation is then of fourth order where the law is smooth.
"""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.tracing.values import float_type
from jaxmc._model.interactions.base import Interaction, Operator, Setting
from jaxmc._model.interactions.detail import Detail, Sampled, of_density
from jaxmc._model.interactions.frames import Frame, frame_at, frame_of, last_frame, track_of
from jaxmc._model.interactions.grid import Axis, AxisLike, Grid, deposit, interpolate, linear
from jaxmc._model.interactions.pairs import by_source, whole_cloud
from jaxmc._model.interactions.summary import Summary

LINE_CELLS = (128, 256, 512, 1024, 2048)
_SPAN = 8.0
"""The half-range of the nodes in asinh(distance / scale), which is 1,500 scales to either side."""
_PARTICLES_OF_FIRST_GRID = 2**17
_NARROW = 0.5
"""A start is narrow if its width is below this share of the width at the track's next time."""
_GRADING = 4.0
"""The power of the time steps' grading. The first of K steps then errs by √h = K⁻², as the scheme does."""
_SHORTEST_WATCHED = 2.0**-18
"""Steps below this share of the horizon are not checked for atoms: rounding may keep a point together."""


class Ring(NamedTuple):
    """A periodic axis: even nodes, of which the last repeats the first. Doubled cells go round twice."""

    low: Array
    length: Array
    widening: ArrayLike
    cells: int

    @property
    def step(self) -> Array:
        return self.length * self.widening / (self.cells - 1)

    def locate(self, x: Array, hardware: Hardware) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
        turns = (x - self.low) * (1 / self.length)
        place = hardware.barrier((turns - jnp.floor(turns)) * ((self.cells - 1) / self.widening))
        below = jnp.clip(place.astype(jnp.int32), 0, self.cells - 2)
        return below, place - below.astype(float)

    def in_cells(self, x: np.ndarray) -> np.ndarray:
        return x * ((self.cells - 1) / float(self.length))

    def closed(self, deposits: Array) -> Array:
        """The deposits along the first axis, with those of nodes at the same point added together."""
        once = deposits[:-1].at[0].add(deposits[-1])
        return once + (self.widening - 1) * jnp.roll(once, len(once) // 2, 0)

    def opened(self, table: Array) -> Array:
        """The table with its first node repeated at the end."""
        return jnp.concatenate([table, table[:1]])


class Mesh(NamedTuple):
    """The moving grid at one time."""

    setting: Setting
    frame: Frame
    cells: int
    widening: ArrayLike

    def ring(self, component: int) -> Ring | None:
        if (period := self.setting.periods[component]) is None:
            return None
        return Ring(period[0], period[1] - period[0], self.widening, self.cells + 1)

    def line(self, component: int) -> Axis | Ring:
        """Nodes that are even where the law is dense, and thin out in its tails."""
        step, frame = 2 * _SPAN / self.cells * self.widening, self.frame
        reach = _SPAN * (1 - 4 / self.cells) - math.log(2) * (self.widening - 1)
        return self.ring(component) or Axis(
            frame.centre[component], frame.scale[component], step, reach, self.cells
        )


def sharpening(values: Array, weights: Array) -> Array:
    """The correction -h² (w v′)′ / 6w for the smoothing in v, a ratio of deposits with denominator w.

    The weight between two nodes is their harmonic mean, so nothing comes from an empty one.
    """
    following = jnp.roll(weights, -1, 0)
    between = weights * (following / jnp.maximum(weights + following, 1e-30))
    flow = between * (jnp.roll(values, -1, 0) - values)
    return (jnp.roll(flow, 1, 0) - flow) / (3 * jnp.where(weights > 0, weights, 1))


class Local(Interaction):
    """An interaction that is read from a table on a moving grid.

    The nodes follow the track in the plan's `Grid`, so deposits are linear in the measure. Without one, the
    summary is the cloud itself, and nodes are placed around that, with cells that shrink as N^(-1/5).
    """

    exact_pairs = False

    @property
    @abc.abstractmethod
    def components(self) -> tuple[int, ...]:
        """The components of the state that the grid spans."""

    def axes(self, mesh: Mesh) -> Sequence[AxisLike]:
        return [mesh.line(i) for i in self.components]

    def carried(self, states: Array, masses: Array, setting: Setting) -> Float[Array, "... n"]:
        """What each particle deposits."""
        return masses

    @abc.abstractmethod
    def table(self, deposits: Array, mesh: Mesh, t: Array) -> Array:
        """m at the flattened nodes."""

    def read(self, table: Array, mesh: Mesh, point: list[Array]) -> Array:
        hardware = mesh.setting.hardware
        return hardware.barrier(interpolate(self.axes(mesh), linear, table, point, hardware))

    def concentration(self, deposits: Array, mesh: Mesh) -> Array:
        """The largest share of the mass in one cell. See `Singularity`."""
        raise NotImplementedError

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        return LINE_CELLS

    def fitted(self, grid: Grid, clouds: np.ndarray, horizon: float) -> Grid:
        """Add the track. From a narrow start a singular m falls as 1/√t, so the steps are graded too."""
        track = track_of(clouds, horizon)
        first, second = (np.reshape(row[1:], (4, -1))[1, list(self.components)] for row in track[:2])
        narrow = self.singularity is not None and (first < _NARROW * second).any()
        return grid.replace(track=track, grading=_GRADING if narrow else grid.grading)

    def last_mesh(self, setting: Setting) -> Mesh:
        """The mesh at the horizon, on the host."""
        grid = setting.grid
        assert grid is not None
        return Mesh(setting, last_frame(grid), self.grid_cells(setting.state)[grid.resolution], 1.0)

    def places(self, states: np.ndarray, setting: Setting) -> list[np.ndarray]:
        """Along each axis of that mesh, in cells. They are blurred by a rounding, which is no structure."""
        blur = np.finfo(float_type()).eps * np.random.default_rng(0).uniform(-1, 1, len(states))
        axes = zip(self.axes(self.last_mesh(setting)), self.components, strict=True)
        return [axis.in_cells(states[:, i] * (1 + blur)) for axis, i in axes]

    def detail(self, sample: Sampled, setting: Setting) -> Detail:
        """That of the density along each axis. What a wall has absorbed is no part of it."""
        inside = np.ones(len(sample.masses), bool)
        for i in self.components:
            for low, high in setting.walls[i]:
                inside &= (sample.states[:, i] > float(low)) & (sample.states[:, i] < float(high))
        return np.hstack(
            [of_density(one, sample.masses * inside) for one in self.places(sample.states, setting)]
        )

    def point(self, x: Array, setting: Setting) -> list[Array]:
        return [x[i] if setting.state else x for i in self.components]

    def _deposits(self, states: Array, masses: Array, mesh: Mesh) -> Array:
        carried, point = self.carried(states, masses, mesh.setting), self.point(states, mesh.setting)
        return deposit(self.axes(mesh), linear, point, carried, mesh.setting.hardware)

    def operator(self, setting: Setting) -> Operator:
        grid = setting.grid
        if grid is None or not self.on_grid(setting.state, grid):
            return self._around_cloud(setting)
        cells = self.grid_cells(setting.state)[grid.resolution]

        def mesh(frame: Frame) -> Mesh:
            return Mesh(setting, frame, cells, grid.widening)

        def at(t: Array) -> Frame:
            return setting.hardware.barrier(frame_at(grid, t))

        def concentration(summary: Summary, h: Array) -> Array:
            shortest = 0.0 if grid.track is None else _SHORTEST_WATCHED * grid.track[-1][0]
            return jnp.where(h < shortest, 0, self.concentration(summary.mass, mesh(at(h))))

        return Operator(
            summarise=lambda cloud: Summary(self._deposits(cloud.states, cloud.masses, mesh(at(cloud.t)))),
            prepare=lambda summary, t: (self.table(summary.mass, mesh(at(t)), t), at(t)),
            evaluate=lambda field, x: self.read(field[0], mesh(field[1]), self.point(x, setting)),
            concentration=self.singularity and concentration,
        )

    def _around_cloud(self, setting: Setting) -> Operator:
        def prepare(cloud: Summary, t: Array) -> tuple[Array, Frame, Array]:
            masses, sites = by_source(cloud)
            assert sites is not None
            masses, states = masses.reshape(-1), sites.reshape(masses.size, -1).T
            share = (len(masses) / _PARTICLES_OF_FIRST_GRID) ** (1 / 5)
            cells = 8 * math.ceil(self.grid_cells(setting.state)[0] * share / 8)
            mesh = Mesh(setting, setting.hardware.barrier(frame_of(states, masses)), cells, 1.0)
            deposits = self._deposits(states.reshape(*setting.state, -1), masses, mesh)
            return self.table(deposits, mesh, t), mesh.frame, jnp.zeros((cells, 0))

        def evaluate(field: tuple[Array, Frame, Array], x: Array) -> Array:
            table, frame, by_cell = field
            return self.read(table, Mesh(setting, frame, len(by_cell), 1.0), self.point(x, setting))

        return Operator(whole_cloud, evaluate, prepare)
