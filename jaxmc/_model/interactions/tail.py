"""Interaction through a particle's rank."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._jax.tracing.values import chosen_component
from jaxmc._model.interactions.base import Interaction, Operator, Setting
from jaxmc._model.interactions.detail import Detail, Sampled, of_ranks
from jaxmc._model.interactions.grid import deposit, interpolate, linear
from jaxmc._model.interactions.line import Line, LineOperator
from jaxmc._model.interactions.pairs import pair_operator
from jaxmc._model.interactions.summary import Summary

_RUN = 32


def _mass_above(masses: Array, own: float = 0.5) -> Array:
    """The mass above each node, and a share of its own. Products in short runs beat XLA's running sum."""
    runs = masses.reshape(-1, min(len(masses), _RUN))
    order = np.arange(runs.shape[1])
    counted = np.where(order[:, None] == order, own, order[:, None] > order).astype(masses.dtype)
    within = jnp.matmul(runs, counted, precision="highest")
    return (within + _mass_above(runs.sum(1), 0.0)[:, None] if len(runs) > 1 else within).reshape(-1)


def _sharpened_tail(masses: Array) -> Array:
    """The tail T at the nodes, less the h² T″ / 4 that deposit and reading add.

    The change is limited by the least mass nearby, so T stays monotone, and an atom still counts half.
    """
    below, above = jnp.roll(masses, 1), jnp.roll(masses, -1)
    room = jnp.maximum(jnp.minimum(masses, jnp.minimum(below, above)), 0) / 2
    return _mass_above(masses) + jnp.clip((above - below) / 8, -room, room)


@dataclasses.dataclass(frozen=True)
class Tail(Interaction):
    """m = P(Y > x) + P(Y = x) / 2, for a scalar state or for one `component` of a vector.

    Ties count half, which removes a large bias when particles start from one point.
    """

    component: int | None = None

    has_edges = True

    def frozen(self, tracer: Tracer) -> Self:
        return self.replace(component=chosen_component(self.component, tracer.state, "Tail"))

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        return (512, 2048, 8192, 32768)

    def detail(self, sample: Sampled, setting: Setting) -> Detail:
        grid, i = setting.grid, self.component or 0
        assert grid is not None
        axis = grid.axis(i, self.grid_cells(setting.state)[grid.resolution])
        return of_ranks(axis.in_cells(sample.states[:, i]), sample.masses)

    def operator(self, setting: Setting) -> Operator:
        grid, state, hardware, i = setting.grid, setting.state, setting.hardware, self.component or 0

        def own(x: Array) -> Array:
            return x[i] if state else x

        if grid is None or not self.on_grid(state, grid):
            return pair_operator(Partial(lambda x, y: (1 + jnp.sign(own(y) - own(x))) / 2), setting)
        axes = [grid.axis(i, self.grid_cells(state)[grid.resolution])]
        return Operator(
            summarise=lambda cloud: Summary(
                deposit(axes, linear, [own(cloud.states)], cloud.masses, hardware)
            ),
            prepare=lambda masses, t: _sharpened_tail(masses.mass),
            evaluate=lambda table, x: interpolate(axes, linear, table, [own(x)], hardware),
        )

    def on_line(self, line: Line, params: list[Array]) -> LineOperator:
        return LineOperator(lambda law: jnp.cumsum(law.masses[::-1])[::-1] - law.masses / 2)
