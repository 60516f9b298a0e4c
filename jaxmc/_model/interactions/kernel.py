"""Interaction through a function of two particles."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._model.interactions.base import Operator, Setting
from jaxmc._model.interactions.grid import Axis, Grid, cubic, deposit, interpolate
from jaxmc._model.interactions.landmarks import COUNTS, landmark_operator, landmarks_of
from jaxmc._model.interactions.line import Line, LineOperator, pair_sum
from jaxmc._model.interactions.moments import OfFunction
from jaxmc._model.interactions.pairs import pair_operator
from jaxmc._model.interactions.summary import Summary

# The kernel is held as a dense matrix between nodes, which is what limits these.
_CELLS_BY_DIMENSION = {1: (128, 512, 2048), 2: (32, 56)}
_POINTS_IN_A_CELL = 8


@dataclasses.dataclass(frozen=True)
class Kernel(OfFunction):
    """m = E k(x, Y, p), a real or complex array of any shape: the paper's interacting kernels.

    `solve` sums it at a cost linear in the particles: on a grid for a scalar state, and through at most 128
    landmark states for a vector. The bias of that is in the error as "grid". Where it stays too large, as for
    a narrow kernel in many dimensions, many small systems sum over all pairs instead.

    `k` may jump, but it must be finite at y = x. For a function of x - y in up to three dimensions that is
    narrow or singular, use `Convolution`.
    """

    k: Callable[..., object]

    leaves = ("k",)
    checks_grid = has_edges = True
    pairs_on_line = True

    def frozen(self, tracer: Tracer) -> Self:
        return self.replace(k=tracer(self.k, "The function in Kernel", "x", "y", "p", complex_ok=True))

    def _takes_landmarks(self, state: tuple[int, ...]) -> bool:
        return math.prod(state) > 1 and not self.function.jumps("x", "y")

    @staticmethod
    def _offers(state: tuple[int, ...], landmarks: bool) -> tuple[int, ...]:
        cells = _CELLS_BY_DIMENSION.get(math.prod(state), ())
        return (*COUNTS, *cells[1:]) if landmarks else cells

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        return self._offers(state, self._takes_landmarks(state))

    def on_grid(self, state: tuple[int, ...], grid: Grid | None) -> bool:
        return grid is not None and grid.resolution < len(self._offers(state, grid.landmarks is not None))

    def fitted(self, grid: Grid, clouds: np.ndarray, horizon: float) -> Grid:
        return (
            grid.replace(landmarks=landmarks_of(clouds)) if self._takes_landmarks(clouds.shape[2:]) else grid
        )

    @jax.transfer_guard("allow")
    def blame(self, states: np.ndarray, params: list[Array]) -> str:
        spread = states.std(0, keepdims=True)
        near, nearer = (
            np.median(
                np.abs(jax.vmap(self.function, (0, 0, None))(states, states + share * spread, params)), 0
            )
            for share in (1e-2, 1e-4)
        )
        return (
            "The function in Kernel is singular at y = x, and no step resolves two particles that meet. "
            "Write it as Convolution(lambda z, p: ...), with z = x - y, which smooths it and gives the bias."
        ) * bool((nearer > 1.5 * near).any())

    def operator(self, setting: Setting) -> Operator:
        grid, state = setting.grid, setting.state
        term = Partial(lambda k, params, x, y: k(x, y, params), self.function, setting.params)
        if grid is None or not self.on_grid(state, grid):
            return pair_operator(term, setting)
        if grid.landmarks is not None and grid.resolution < len(COUNTS):
            return landmark_operator(term, setting)
        cells = self._offers(state, grid.landmarks is not None)[grid.resolution]
        return self._on_nodes(term, [grid.axis(i, cells) for i in range(math.prod(state))], setting)

    def _on_nodes(self, term: Partial, axes: list[Axis], setting: Setting) -> Operator:
        hardware = setting.hardware

        def nodes(shift: float) -> Array:
            mesh = jnp.meshgrid(*(axis.nodes(shift=shift) for axis in axes), indexing="ij")
            return hardware.barrier(jnp.stack(mesh, -1).reshape(-1, *setting.state))

        def between(shift: float) -> Array:
            values = jax.vmap(jax.vmap(term, (None, 0), -1), (0, None))(targets, nodes(shift))
            # The grid reaches past the law's support, where a kernel such as log(y) need not be defined.
            return jnp.where(jnp.isfinite(values), values, 0)

        # Seen from the nodes alone, a jump would be misplaced by up to half a cell.
        targets, count = (
            nodes(0.0),
            _POINTS_IN_A_CELL if len(axes) == 1 and self.function.jumps("x", "y") else 1,
        )
        matrix = functools.reduce(jnp.add, (between((j + 0.5) / count - 0.5) for j in range(count))) / count
        return Operator(
            summarise=lambda cloud: Summary(
                deposit(axes, cubic, list(cloud.states.reshape(len(axes), -1)), cloud.masses, hardware)
            ),
            prepare=lambda masses, t: jnp.matmul(matrix, masses.mass, precision="highest"),
            evaluate=lambda table, x: interpolate(axes, cubic, table, list(x.reshape(-1)), hardware),
        )

    def on_line(self, line: Line, params: list[Array]) -> LineOperator:
        return pair_sum(functools.partial(self.at_scalars, params), line, self.function.rough("x", "y"))
