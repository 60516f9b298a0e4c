"""A comparison of the mean-field term on a grid with the direct sum over the same cloud."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._model.equation import Equation
from jaxmc._model.interactions.base import Cloud
from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.methods.block import operators_of
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import in_working_precision
from jaxmc._problem import policy

Clouds = Float[np.ndarray, "times n d"]


def _both_ways(hardware: Hardware, equation: Equation, grid: Grid, clouds: Array) -> list[list[Array]]:
    """Each m on the grid, and by the direct sum, at points midway between particles."""
    equation = equation.replace(interactions=tuple(one for one in equation.interactions if one.checks_grid))
    ways = [operators_of(equation, way, hardware) for way in (grid, None)]

    def both(rows: Array) -> list[list[Array]]:
        states = rows.T.reshape(*equation.traits.state, -1)
        cloud, between = (
            Cloud(jnp.zeros(()), states, jnp.ones(len(rows))),
            (states + jnp.roll(states, 1, -1)) / 2,
        )
        return [jax.vmap(functools.partial(way.evaluate, way.of_cloud(cloud)), -1)(between) for way in ways]

    return jax.lax.map(both, clouds)  # type: ignore[no-any-return]


def _misfits(on_grid: Array, on_coarser: Array, direct: Array) -> bool:
    """Whether the grid's error is large, or much larger than the change to a coarser grid suggests."""
    size, error, visible = (np.linalg.norm(part) for part in (direct, on_grid - direct, on_grid - on_coarser))
    hidden = error > max(policy.UNSEEN_MISFIT * size, policy.MISFIT_OVER_CHANGE * visible)
    return bool(error > policy.GRID_MISFIT * size or hidden)


def misfit_program(problem: ParticleProblem, grid: Grid, example: Clouds) -> Callable[[Grid, Clouds], bool]:
    """For grids of this resolution and clouds of this shape: whether some interaction needs a finer grid."""
    if not any(one.checks_grid for one in problem.equation.interactions):
        return lambda *_: False
    both_ways = functools.partial(_both_ways, problem.hardware)
    program = problem.compiled("misfit", both_ways, *in_working_precision((grid, example)))

    def misfits(grid: Grid, clouds: Clouds) -> bool:
        (on_grid, direct), (on_coarser, _) = (
            program(*in_working_precision((one, clouds))) for one in (grid, grid.degraded())
        )
        return any(map(_misfits, on_grid, on_coarser, direct))

    return misfits
