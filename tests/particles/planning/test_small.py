"""What all small systems, or all coarse meshes, miss alike: solved, or left with an infinite error."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from experiments.cases import HIDDEN
from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.planning.resolution.meshes import _clusters_outside
from jaxmc._particles.running.misfit import _misfits


@pytest.fixture(autouse=True)
def _as_users_write():
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize(
    "name", ["seed_1e-4", *(pytest.param(name, marks=pytest.mark.slow) for name in ("minority", "ripples"))]
)
def test_it_is_solved(name):
    value, error, truth = HIDDEN[name].compare(found := HIDDEN[name].solve(0, method="particles"))
    assert found.converged
    assert abs(value - truth) < 4 * error


@pytest.mark.slow
def test_a_spike_that_no_mesh_resolves_has_no_bound():
    with pytest.warns(jaxmc.ConvergenceWarning, match="than those of its finest mesh"):
        assert np.isinf(HIDDEN["spike"].solve(0, method="particles").error)


@pytest.mark.slow
def test_a_rare_start_behind_a_key_is_found():
    model = (
        HIDDEN["seed"]
        .model()
        .replace(initial=lambda key, p: jnp.where(jax.random.uniform(key) < 1e-5, 1.0, 0.0))
    )
    with pytest.warns(jaxmc.ConvergenceWarning, match="unlike the rest"):
        found = jaxmc.solve(model, lambda x: x > 0, tol=5e-3, key=0, max_cost=1e7, method="particles")
    assert np.isinf(found.error)


def test_systems_that_all_leave_an_unstable_state_have_no_bound():
    """By symmetry the mean stays 0, and E X² is ½. Every finite system ends near ±3 instead."""
    magnet = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y),
        drift=lambda t, x, m, p: 3 * jnp.tanh(m) - x,
        diffusion=1.0,
        initial=jaxmc.Normal(0.0, 0.5**0.5),
        horizon=10.0,
    )
    with pytest.warns(jaxmc.ConvergenceWarning, match="end in different laws"):
        found = jaxmc.solve(magnet, jnp.square, tol=0.05, key=0, max_cost=1e7, method="particles")
    assert np.isinf(found.error)


def test_a_cluster_outside_a_grid_is_told_from_a_heavy_tail():
    rng = np.random.default_rng(0)
    grid = Grid.around(rng.normal(size=(2, 128, 1)))
    assert not _clusters_outside(grid, rng.standard_cauchy((2**14, 1)))
    (cluster,) = _clusters_outside(grid, rng.normal(size=(2**14, 1)) + 30 * (np.arange(2**14) < 20)[:, None])
    assert len(cluster) == 20


def test_a_misfit_counts_if_a_coarser_grid_does_not_show_it():
    direct = np.ones(8)
    assert _misfits(direct + 0.03, direct + 0.031, direct)
    assert not _misfits(direct + 0.03, direct + 0.06, direct)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1.0, 1e6])
def test_an_event_that_no_particle_meets_counts_if_the_feedback_would_amplify_it(gain):
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y > 5),
        drift=lambda t, x, m, p: jnp.tanh(p * m) - x,
        diffusion=1.0,
        initial=0.0,
        horizon=1.0,
        params=gain,
    )
    with warnings.catch_warnings(action="ignore", category=jaxmc.ConvergenceWarning):
        found = jaxmc.solve(model, tol=0.01, key=0, max_cost=1e6, method="particles")
    assert np.isinf(found.error) == (gain > 1)
