"""The nested time loop of a multilevel sweep."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._particles.scheme.loops import march_grids


def look(step, state):
    return jnp.int32(step)


@pytest.mark.parametrize("kind", [int, jnp.int32], ids=["fixed", "traced"])
@pytest.mark.parametrize(("steps", "grids"), [(2, 2), (22, 2), (12, 3), (32, 6), (48, 5)])
def test_each_step_of_each_grid_comes_once_in_order_of_time_and_coarse_first(steps, grids, kind):
    spans = [1 << (grids - 1 - grid) for grid in range(grids)]
    expected = [
        (g, tick // span, tick) for tick in range(steps) for g, span in enumerate(spans) if not tick % span
    ]

    def note(grid, step, seen, state):
        visits, count = state
        return visits.at[count].set(jnp.array([grid, step, seen])), count + 1

    visits, count = march_grids(kind(steps), kind(grids), look, note, (jnp.zeros((len(expected), 3), int), 0))
    assert count == len(expected)
    chex.assert_trees_all_equal(np.asarray(visits), np.array(expected))


@pytest.mark.parametrize("grids", [2, 11])
def test_reverse_mode_keeps_far_fewer_states_than_steps(grids):
    steps, state = 1024, jnp.ones(1024)
    gradient = jax.grad(lambda x: march_grids(steps, grids, look, lambda *given: jnp.sin(given[-1]), x).sum())
    memory = jax.jit(gradient).lower(state).compile().memory_analysis()
    assert memory.temp_size_in_bytes < steps * state.nbytes / 4
