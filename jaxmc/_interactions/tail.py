"""Interaction through a particle's rank."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._interactions.base import Interaction, Operator, Setting
from jaxmc._interactions.grid import deposit, interpolate, linear
from jaxmc._interactions.pairs import pair_operator
from jaxmc._interactions.summary import Summary


def chosen_component(component: int | None, state: tuple[int, ...], who: str) -> int:
    """The index that `component` means in a state of this shape."""
    size = state[0] if state else 1
    if component is None and size == 1:
        return 0
    if component is None or not hasattr(component, "__index__") or not -size <= component < size:
        raise ModelError(
            f"{who} works on one component of the state, which has {size}, but got "
            f"component={component!r}. Pass a component from 0 to {size - 1}."
        )
    return int(component) % size


def _mass_above(masses: Array) -> Array:
    """The mass above each node, and half of its own. Products in short runs beat XLA's running sum."""

    def above(values: Array, own: float) -> Array:
        order = np.arange(values.shape[-1])
        counted = np.where(order[:, None] == order, own, order[:, None] > order)
        return jnp.matmul(values, counted.astype(values.dtype), precision="highest")

    runs = masses.reshape(-1, 1 << len(masses).bit_length() // 2)
    return (above(runs, 0.5) + above(runs.sum(1), 0.0)[:, None]).reshape(-1)


@dataclasses.dataclass(frozen=True)
class Tail(Interaction):
    """m = P(Y > x) + P(Y = x) / 2, for a scalar state or for one `component` of a vector.

    Ties count half, which removes a large bias when particles start from one point.
    """

    component: int | None = None

    def term(self, x: Array, y: Array, params: Any) -> Array:
        i = chosen_component(self.component, x.shape, "Tail")
        here, there = x.reshape(-1)[i], y.reshape(-1)[i]
        return jnp.where(there > here, 1.0, jnp.where(there == here, 0.5, 0.0)).astype(x.dtype)

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        return (512, 2048, 8192, 32768)

    def operator(self, setting: Setting) -> Operator:
        grid, state = setting.grid, setting.state
        if grid is None or not self.on_grid(state, grid):
            return pair_operator(self.term, setting)
        i = chosen_component(self.component, state, "Tail")
        axes = [grid.axis(i, self.grid_cells(state)[grid.resolution])]
        return Operator(
            summarise=lambda cloud, weights, slot: Summary(
                deposit(axes, linear, [cloud.reshape(len(cloud), -1)[:, i]], weights)
            ),
            prepare=lambda masses: Summary(_mass_above(masses.mass)),
            evaluate=lambda table, x: interpolate(axes, linear, table.mass, [x.reshape(-1)[i]]),
        )
