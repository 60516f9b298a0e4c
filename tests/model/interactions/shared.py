"""An interaction's m for a cloud of known law. The clouds are quadrature rules, so they have no noise."""

import jax
import numpy as np

import jaxmc
from experiments.cases import CASES
from jaxmc._jax.devices.hardware import Hardware
from jaxmc._model.freezing import freeze
from jaxmc._model.interactions.base import Cloud
from jaxmc._model.interactions.grid import Grid
from jaxmc._model.interactions.summary import accumulate, empty_sum
from jaxmc._particles.methods.block import operators_of
from jaxmc._particles.running.batch import in_working_precision
from tests.particles.methods.programs import quick_jit
from tests.truth import assert_true


def lattice(count, low, high, dimension=1):
    """The middles of `count` even cells along each axis, in rows."""
    line = low + (high - low) * (np.arange(count) + 0.5) / count
    rows = np.stack(np.meshgrid(*[line] * dimension, indexing="ij"), -1).reshape(-1, dimension)
    return rows if dimension > 1 else line


def normal(count, dimension=1):
    """States and masses of the standard normal law."""
    states = lattice(count, -6, 6, dimension)
    masses = np.exp(-np.square(states).reshape(len(states), -1).sum(1) / 2)
    return states, masses / masses.sum()


def frozen(interaction, state, boundary=None):
    model = jaxmc.Model(
        interaction=interaction,
        drift=lambda t, x, m, p: 0 * x,
        initial=np.zeros(state),
        boundary=boundary,
        horizon=1.0,
    )
    return freeze(model, None)


def grid_for(equation, states, masses, resolution=0):
    """As `solve` fits it, to a pilot of 128 particles."""
    pilot = np.random.default_rng(0).choice(states, (2, 128), p=masses).reshape(2, 128, -1)
    return equation.interactions[0].fitted(Grid.around(pilot), pilot, 1.0).replace(resolution=resolution)


def reader(equation):
    """`(grid, states, masses, points) -> m`, halfway to the horizon. The cloud comes in two blocks."""

    def read(grid, states, masses, points):
        operators, t = operators_of(equation, grid, Hardware.of()), jax.numpy.asarray(0.5, float)
        blocks = zip(states.reshape(2, -1, *states.shape[1:]), masses.reshape(2, -1), strict=True)
        first, second = (operators.summarise(Cloud(t, rows.T, share)) for rows, share in blocks)
        field = operators.prepare(accumulate(accumulate(empty_sum(first, 3), first, 2), second, 0), t)
        return jax.vmap(lambda x: operators.evaluate(field, x)[0])(points)

    program = quick_jit(read)
    return lambda *arguments: np.asarray(program(*in_working_precision(arguments)))


def fields(interaction, states, masses, points, boundary=None, resolution=0):
    """m at the points, on a grid and on the degraded one."""
    equation = frozen(interaction, states.shape[1:], boundary)
    grid, read = grid_for(equation, states, masses, resolution), reader(equation)
    return [read(one, states, masses, np.asarray(points, float)) for one in (grid, grid.degraded())]


def assert_covered(found, truth, sharper_than):
    """The change to the degraded grid, which `solve` reports as the bias, covers the error and is small."""
    fine, degraded = found
    error, reported = np.abs(fine - truth).max(), np.abs(fine - degraded).max()
    assert error <= reported + 1e-5 * np.abs(truth).max() <= sharper_than, (error, reported)


def assert_solved(name, **options):
    """A published case meets its answer."""
    assert_true(solution := CASES[name].solve(0, **options), CASES[name].answer)
    return solution
