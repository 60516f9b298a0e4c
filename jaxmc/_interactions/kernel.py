"""Interaction through a function of two particles."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._interactions.base import Operator, Setting
from jaxmc._interactions.grid import cubic, deposit, interpolate
from jaxmc._interactions.moments import OfFunction
from jaxmc._interactions.pairs import pair_operator
from jaxmc._interactions.summary import Summary
from jaxmc._tracing.tracer import Tracer

# The kernel is held as a dense matrix between nodes, which is what limits these.
_CELLS_BY_DIMENSION = {1: (128, 512, 2048), 2: (32, 56)}


@dataclasses.dataclass(frozen=True)
class Kernel(OfFunction):
    """m = E k(x, Y, p), a real or complex array of any shape: the paper's interacting kernels.

    In one and two dimensions `solve` sums it on a grid, at a cost linear in the particles.
    """

    k: Callable[..., object]

    leaves = ("k",)
    checks_grid = True

    def frozen(self, tracer: Tracer) -> Self:
        return self.replace(k=tracer(self.k, "The function in Kernel", "x", "y", "p", complex_ok=True))

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        return _CELLS_BY_DIMENSION.get(math.prod(state), ())

    def operator(self, setting: Setting) -> Operator:
        grid, state, hardware = setting.grid, setting.state, setting.hardware

        def term(x: Array, y: Array) -> Array:
            return self.function(x, y, setting.params)

        if grid is None or not self.on_grid(state, grid):
            return pair_operator(term, setting)
        axes = [grid.axis(i, self.grid_cells(state)[grid.resolution]) for i in range(math.prod(state))]
        mesh = jnp.meshgrid(*(axis.nodes() for axis in axes), indexing="ij")
        nodes = jnp.stack(mesh, -1).reshape(-1, *state)
        matrix = jax.vmap(jax.vmap(term, (None, 0), -1), (0, None))(nodes, nodes)
        # The grid reaches past the law's support, where a kernel such as log(y) need not be defined.
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        return Operator(
            summarise=lambda cloud: Summary(
                deposit(axes, cubic, list(cloud.states.reshape(len(axes), -1)), cloud.masses, hardware)
            ),
            prepare=lambda masses, t: jnp.matmul(matrix, masses.mass, precision="highest"),
            evaluate=lambda table, x: interpolate(axes, cubic, table, list(x.reshape(-1)), hardware),
        )
