"""Running an equation on a mesh. This is where the host meets the compiled programs."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxmc._density.mesh import Mesh, walls_of
from jaxmc._density.stepping import Record, State, advance, linearised, profiles
from jaxmc._errors import ModelError
from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.devices.programs import program
from jaxmc._model.equation import Equation
from jaxmc._model.events.base import End
from jaxmc._model.interactions.line import LineLaw
from jaxmc._model.quadrature import Quadrature

Result = TypeVar("Result")

_SIZES = (512, 2048, 8192, 32768)
"""A mesh is padded to the first of these that holds it. Each is compiled once, and most solves need one."""
_SIZES_WITH_PAIRS = (384, 768, 1536, 3072)
"""A matrix between pairs of nodes makes padding dearer, and takes 75 MB for each entry of m at the last."""
_STEPS_IN_A_CALL = 64
_POINTS_IN_A_CALL = 2**12
_EIGENVALUE_ROUNDING = 1e-13
"""Of the Jacobian's norm. Conservation leaves eigenvalues of 0, which rounding moves by less than this."""


def interpolated(before: np.ndarray, after: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Linearly, with a share for each row."""
    return before + shares.reshape(-1, *[1] * (before.ndim - 1)) * (after - before)


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """The equation solved on one mesh."""

    mesh: Mesh
    stride: int
    """The law is kept at time 0, and then after every so many steps."""
    records: Record
    """By time. The masses, the atoms and m are by kept time and node."""
    final: State
    aliasing: float

    @property
    def kept_times(self) -> np.ndarray:
        return self.mesh.times[:: self.stride]

    @property
    def masses(self) -> Float[np.ndarray, "kept nodes"]:
        return np.asarray(self.records.masses)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.masses).all())

    @functools.cached_property
    def cdf(self) -> Float[np.ndarray, "kept nodes"]:
        """At the upper face of each cell."""
        return self.masses.cumsum(1)

    @functools.cached_property
    def occupation(self) -> np.ndarray:
        """The masses, averaged over the time."""
        spans = np.diff(self.kept_times)
        return spans @ np.abs(self.masses[1:]) / spans.sum()

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """At each kept time, the law's mean distance from its mean, with each mass spread over its cell."""
        masses, nodes = np.abs(self.masses), self.mesh.nodes
        return (masses * (np.abs(nodes - (masses @ nodes)[:, None]) + np.diff(self.mesh.faces) / 4)).sum(1)

    @property
    def rounding(self) -> float:
        """How far rounding may move the law, as a share of its spread."""
        return 16 * np.finfo(float).eps * (1 + abs(self.masses[-1] @ self.mesh.nodes) / self.spreads[-1])

    @functools.cached_property
    def unseen(self) -> np.ndarray:
        """By step, the drift and the variance that it misses, as a share of the law's spread after it."""
        spreads = self.spreads[np.searchsorted(self.kept_times, self.mesh.times)]
        drift, variance = np.asarray(self.records.unseen).T
        return drift / spreads + variance / spreads**2

    def mean_field_at(self, rows: np.ndarray | int, x: np.ndarray, pointwise: list[bool]) -> list[np.ndarray]:
        """m at each state, for one kept time or one for each state. It is linear between the nodes."""
        place, rows = (
            np.interp(x, self.mesh.nodes, np.arange(self.mesh.cells + 1)),
            np.broadcast_to(rows, x.shape),
        )
        below = place.astype(int).clip(max=self.mesh.cells - 1)
        return [
            interpolated(m[rows, below], m[rows, below + 1], place - below) if by_node else m[rows]
            for m, by_node in zip(map(np.asarray, self.records.m), pointwise, strict=True)
        ]

    def quantiles(self, levels: list[float]) -> Float[np.ndarray, "kept levels"]:
        """As indices of nodes."""
        return np.stack([(self.cdf < level).sum(1).clip(max=self.mesh.cells) for level in levels], 1)


def _flat(
    function: Callable[..., Result], structure: Any, leaves: list[jax.Array], *arguments: object
) -> Result:
    return function(jax.tree.unflatten(structure, leaves), *arguments)


class Runner:
    """An equation with its compiled programs. It counts their cost, in steps of a cell.

    They run on the host's CPU: a line is too small for an accelerator, and not every one has float64.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self.walls, self.cost = equation, walls_of(equation), 0.0
        self.pointwise = [one.pointwise for one in equation.interactions]
        self._pairs = any(one.pairs_on_line for one in equation.interactions)
        self._sizes = _SIZES_WITH_PAIRS if self._pairs else _SIZES
        self._leaves, self._structure = jax.tree.flatten(equation)
        self._host = Hardware.host()
        self._programs: dict[object, Callable[..., Any]] = {}
        self.seconds_per_cost = 0.0
        """As the last call of `advance` took, once it was compiled."""

    @property
    def most_cells(self) -> int:
        return self._sizes[-1] - 2

    def cost_of(self, mesh: Mesh) -> float:
        return float(mesh.steps * mesh.cells ** (1 + self._pairs))

    def call(self, function: Callable[..., Result], size: object, *arguments: object) -> Result:
        """`function(equation, *arguments)`, compiled once for all arguments of this `size`."""
        with jax.default_device(self._host.devices[0]):
            if (function, size) not in self._programs:
                flat, name = functools.partial(_flat, function, self._structure), (function, self._structure)
                self._programs[function, size] = program(name, flat, self._host, self._leaves, *arguments)
            return self._programs[function, size](self._leaves, *arguments)  # type: ignore[no-any-return]

    def start(self, coarse: bool = False) -> Quadrature:
        """The initial law, in increasing order. As with particles, a far tail is put on the wall."""
        law = self.equation.initial.quadrature(self.equation.params, coarse)
        points, masses, (low, high) = law.points.reshape(-1), law.masses, self.walls
        if not np.isfinite(points).all():
            raise ModelError("initial gives a state that is NaN or infinite. Make it return finite numbers.")
        if low.wraps:
            points = low.place + (points - low.place) % (high.place - low.place)
        for event in self.equation.events:
            ends = {"low": End(-np.inf), "high": End(np.inf)} | event.line_ends()
            event.check_start(masses[(points < ends["low"].place) | (points > ends["high"].place)].sum())
        order = np.argsort(points, kind="stable")
        return Quadrature(points[order].clip(low.place, high.place), masses[order])

    @functools.cached_property
    def initial(self) -> Quadrature:
        return self.start()

    def _size(self, mesh: Mesh) -> int:
        return next(size for size in self._sizes if size >= mesh.cells + 2)

    def run(self, mesh: Mesh, stride: int = 1, initial: Quadrature | None = None) -> Run:
        """From the initial law through all the mesh's times."""
        size, times = self._size(mesh), np.append(0.0, mesh.times)
        lattice, atoms = mesh.lattice(size), np.full(size, self.equation.initial.is_discrete)
        law = mesh.packed(initial or self.initial, size), atoms, np.float64(0)
        state = State(LineLaw(*law), np.zeros(2))  # type: ignore[arg-type]
        parts, aliasing = [], []
        for first in range(0, len(mesh.times), _STEPS_IN_A_CALL):
            count = min(_STEPS_IN_A_CALL, len(mesh.times) - first)
            own = np.resize(times[first : first + count + 1], _STEPS_IN_A_CALL + 1)
            warm, began = (advance, size) in self._programs, time.perf_counter()
            state, records, missed = self.call(advance, size, lattice, state, own, np.int32(count))
            if warm:
                self.seconds_per_cost = (
                    (time.perf_counter() - began) * mesh.steps / count / self.cost_of(mesh)
                )
            parts.append(self._kept(mesh, records, count, slice(-first % stride, count, stride)))
            aliasing.append(missed)
        self.cost += self.cost_of(mesh)
        records = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
        return Run(mesh, stride, records, state, float(max(aliasing)))

    def _kept(self, mesh: Mesh, records: Record, count: int, kept: slice) -> Record:
        """The first `count` records, with the law and m only at the kept ones and by node."""
        masses, atoms, fields = records[:3]
        m = [
            one[kept][:, mesh.slots] if by_node else one[kept]
            for one, by_node in zip(fields, self.pointwise, strict=True)
        ]
        return Record(
            mesh.unpacked(masses[kept]), atoms[kept][:, mesh.slots], m, *(one[:count] for one in records[3:])
        )

    def mean_field(self, run: Run, rows: np.ndarray, nodes: np.ndarray) -> list[np.ndarray]:
        """m at each pair of a kept time and a node, which are given as indices."""
        fields = zip(run.records.m, self.pointwise, strict=True)
        return [np.asarray(m)[rows, nodes] if by_node else np.asarray(m)[rows] for m, by_node in fields]

    def profiles(
        self, t: np.ndarray, x: np.ndarray, m: list[np.ndarray]
    ) -> Float[np.ndarray, "rows points columns"]:
        """`stepping.profiles` at times and states that broadcast to a table, with one m for each row."""
        t, x = np.broadcast_arrays(t, x)
        rows, times, states, parts = np.arange(x.size) // x.shape[1], t.ravel(), x.ravel(), []
        for first in range(0, x.size, _POINTS_IN_A_CALL):
            own = np.arange(first, first + _POINTS_IN_A_CALL).clip(max=x.size - 1)
            parts.append(self.call(profiles, None, times[own], states[own], [one[rows[own]] for one in m]))
        return np.concatenate(parts)[: x.size].reshape(*x.shape, -1)

    def linearised(self, run: Run) -> tuple[complex, np.ndarray]:
        """At the end: the rate of the mode that grows fastest, or 0; and the law's limit if m froze."""
        mesh, size = run.mesh, self._size(run.mesh)
        jacobian, limit = self.call(linearised, size, mesh.lattice(size), run.final.law, mesh.times[-1])
        rate, used = 0j, np.append(np.unique(mesh.slots), size)
        if jacobian.size:
            full = np.nan_to_num(np.asarray(jacobian)[np.ix_(used, used)], posinf=0.0, neginf=0.0)
            # The flux has no dynamics of its own, so it is eliminated.
            matrix = full[:-1, :-1] - np.outer(full[:-1, -1], full[-1, :-1] / full[-1, -1])
            rates = np.linalg.eigvals(np.nan_to_num(matrix))
            if rates.real.max() > _EIGENVALUE_ROUNDING * np.abs(rates).max():
                rate = complex(rates[rates.real.argmax()])
        return rate, mesh.unpacked(limit)
