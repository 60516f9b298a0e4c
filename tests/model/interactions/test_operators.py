import functools

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmc import Kernel, ModelError, Moments, Tail
from jaxmc._model.interactions.base import sums_pairs
from jaxmc._model.interactions.grid import Grid
from tests.model.interactions.shared import frozen, reader

SIZE = 64
LINE = Grid((0.0,), (1.0,), (2.5,), (2.5,), resolution=1)
PLANE = Grid((0.0, 1.0), (2.0, 3.0), (1.0, 1.0), (1.0, 1.0))

quick = settings(max_examples=15, derandomize=True, database=None, deadline=None)


def bump(x, y, xp):
    """A kernel that is neither symmetric nor a function of x - y."""
    return xp.stack([xp.exp(-xp.sum((x - 0.5 * y) ** 2) / 2), 1.0])


KINDS = {
    "moments": Moments(lambda y, p: 2 * y**2),
    "kernel": Kernel(lambda x, y, p: bump(x, y, jnp)),
    "tail": Tail(-1),
}


@functools.cache
def program(kind, state):
    return reader(frozen(KINDS[kind], state))


def field(cloud, weights, points, grid):
    return {kind: program(kind, cloud.shape[1:])(grid, cloud, weights, points) for kind in KINDS}


def by_definition(cloud, weights, points):
    gaps = cloud.reshape(SIZE, -1)[:, -1] - points.reshape(len(points), -1)[:, -1:]
    return {
        "moments": np.array([2 * weights @ cloud**2] * len(points)),
        "kernel": np.array([weights @ [bump(x, y, np) for y in cloud] for x in points]),
        "tail": np.heaviside(gaps, 0.5) @ weights,
    }


@st.composite
def signed_clouds(draw, state=()):
    """Sites on a lattice, so that they tie; weights of both signs and zeros, of total size one."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    extent, used = draw(st.integers(0, 8)), draw(st.integers(1, SIZE))
    cloud, points = (rng.integers(-extent, extent + 1, (n, *state)) / 4 for n in (SIZE, 8))
    weights = rng.normal(0.5, 1, SIZE) * (np.arange(SIZE) < used)
    return cloud, weights / np.abs(weights).sum(), points


@quick
@given(signed_clouds())
def test_the_direct_sum_is_the_definition(case):
    chex.assert_trees_all_close(field(*case, None), by_definition(*case), rtol=1e-5, atol=2e-6)


# Cubic interpolation errs by 3/128 width⁴ times the fourth derivative, here at most 3, along each axis.
# Over the lattice, cells are at most 0.045 wide on the line and 0.2 by 0.3 in the plane.
@pytest.mark.parametrize(("grid", "state", "error"), [(LINE, (), 2e-6), (PLANE, (2,), 7e-4)])
@quick
@given(data=st.data())
def test_a_grid_agrees_with_the_direct_sum(grid, state, error, data):
    case = data.draw(signed_clouds(state))
    chex.assert_trees_all_close(field(*case, grid), by_definition(*case), rtol=1e-5, atol=error)


def test_a_grid_loses_no_mass_however_far_a_particle_is():
    cloud = np.repeat([-1e30, -1e6, -7.0, 0.0, 0.1, 7.0, 1e6, 1e30], SIZE // 8)
    points = np.array([-1e30, -7.0, -3.0, -1.0, 1.0, 3.0, 7.0, 1e30])
    m = field(cloud, np.full(SIZE, 1 / SIZE), points, LINE)
    chex.assert_trees_all_close(m["kernel"][:, 1], np.ones(8), atol=1e-6)
    # The three sites beyond each end of the grid count as one, and so tie.
    chex.assert_trees_all_close(m["tail"], np.array([6.5, 6.5, 5, 5, 3, 3, 1.5, 1.5]) / 8, atol=1e-6)


@pytest.mark.parametrize("points", [np.zeros((2, 50, 1)), np.random.default_rng(0).standard_t(1, (2, 50, 1))])
def test_a_chosen_grid_reaches_past_its_points_and_refines_outwards(points):
    grid = Grid.around(points)
    nodes, refined = grid.axis(0, 64).nodes(np), grid.refined().axis(0, 256).nodes(np)
    assert refined[0] < nodes[0] < points.min() <= points.max() < nodes[-1] < refined[-1]
    assert 0 < np.diff(refined).min() < np.diff(nodes).min()


@pytest.mark.parametrize(
    ("kind", "state", "grid", "pairs"),
    [
        ("moments", (), None, False),
        ("kernel", (), None, True),
        ("kernel", (2,), PLANE, False),
        ("kernel", (2,), PLANE.refined().refined(), True),
        ("kernel", (3,), LINE, True),
        ("tail", (), LINE, False),
    ],
)
def test_pairs_are_summed_only_where_no_grid_serves(kind, state, grid, pairs):
    assert sums_pairs(frozen(KINDS[kind], state).interactions, state, grid) is pairs


@pytest.mark.parametrize("component", [None, 2, -3, 0.5])
def test_tail_needs_a_component_of_a_vector(component):
    with pytest.raises(ModelError, match="Pass a component from 0 to 1"):
        frozen(Tail(component), (2,))
