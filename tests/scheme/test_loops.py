"""The nested time loop of a multilevel sweep with fixed sizes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._scheme.loops import march_grids


@pytest.mark.parametrize(("steps", "grids"), [(2, 2), (22, 2), (12, 3), (32, 6), (48, 5)])
def test_each_step_of_each_grid_comes_once_in_order_of_time_and_coarse_first(steps, grids):
    spans = [1 << (grids - 1 - grid) for grid in range(grids)]
    expected = [(g, tick // span) for tick in range(steps) for g, span in enumerate(spans) if not tick % span]

    def note(grid, step, state):
        visits, count = state
        return visits.at[count].set(jnp.array([grid, step])), count + 1

    visits, count = march_grids(steps, grids, note, (jnp.zeros((len(expected), 2), int), 0))
    assert count == len(expected)
    chex.assert_trees_all_equal(np.asarray(visits), np.array(expected))


@pytest.mark.parametrize("grids", [2, 11])
def test_reverse_mode_keeps_far_fewer_states_than_steps(grids):
    steps, state = 1024, jnp.ones(1024)
    gradient = jax.grad(lambda x: march_grids(steps, grids, lambda _, __, y: jnp.sin(y), x).sum())
    memory = jax.jit(gradient).lower(state).compile().memory_analysis()
    assert memory.temp_size_in_bytes < steps * state.nbytes / 4
