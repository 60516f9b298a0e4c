"""Interaction through a function of two particles."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._interactions.base import Interaction, Operator, Setting
from jaxmc._interactions.calls import call
from jaxmc._interactions.grid import cubic, deposit, interpolate
from jaxmc._interactions.pairs import pair_operator
from jaxmc._interactions.summary import Summary

# The kernel is held as a dense matrix between nodes, which is what limits these.
_CELLS_BY_DIMENSION = {1: (128, 512, 2048), 2: (32, 56)}


@dataclasses.dataclass(frozen=True)
class Kernel(Interaction):
    """m = E k(x, Y, p), an array of any shape: the paper's interacting kernels.

    In one and two dimensions `solve` sums it on a grid, at a cost linear in the particles.
    """

    k: Callable[[Array, Array, Any], Any]

    def term(self, x: Array, y: Array, params: Any) -> Array:
        return call(self.k, x, y, params)

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        return _CELLS_BY_DIMENSION.get(math.prod(state), ())

    def operator(self, setting: Setting) -> Operator:
        grid, state = setting.grid, setting.state
        if grid is None or not self.on_grid(state, grid):
            return pair_operator(self.term, setting)
        axes = [grid.axis(i, self.grid_cells(state)[grid.resolution]) for i in range(math.prod(state))]
        mesh = jnp.meshgrid(*(axis.nodes() for axis in axes), indexing="ij")
        nodes = jnp.stack(mesh, -1).reshape(-1, *state)
        row = jax.vmap(self.term, (None, 0, None), -1)
        matrix = jax.vmap(row, (0, None, None))(nodes, nodes, setting.params)
        # The grid reaches past the law's support, where a kernel such as log(y) need not be defined.
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        return Operator(
            summarise=lambda cloud, weights, slot: Summary(
                deposit(axes, cubic, list(cloud.reshape(len(cloud), -1).T), weights)
            ),
            prepare=lambda masses: Summary(jnp.matmul(matrix, masses.mass, precision="highest")),
            evaluate=lambda table, x: interpolate(axes, cubic, table.mass, list(x.reshape(-1))),
        )
