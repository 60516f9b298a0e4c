"""The nested time loop of a multilevel sweep."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._particles.scheme.loops import march_levels


def look(step, state):
    return jnp.int32(step)


@pytest.mark.parametrize("kind", [int, jnp.int32], ids=["fixed", "traced"])
@pytest.mark.parametrize(("steps", "levels"), [(2, 2), (22, 2), (12, 3), (32, 6), (48, 5)])
def test_each_step_of_each_level_comes_once_in_order_of_time_and_coarse_first(steps, levels, kind):
    spans = [1 << (levels - 1 - level) for level in range(levels)]
    expected = [
        (level, now // span, now)
        for now in range(steps)
        for level, span in enumerate(spans)
        if not now % span
    ]

    def note(level, step, seen, state):
        visits, count = state
        return visits.at[count].set(jnp.array([level, step, seen])), count + 1

    visits, count = march_levels(
        kind(steps), kind(levels), look, note, (jnp.zeros((len(expected), 3), int), 0)
    )
    assert count == len(expected)
    chex.assert_trees_all_equal(np.asarray(visits), np.array(expected))


@pytest.mark.parametrize("levels", [2, 11])
def test_reverse_mode_keeps_far_fewer_states_than_steps(levels):
    steps, state = 1024, jnp.ones(1024)
    gradient = jax.grad(
        lambda x: march_levels(steps, levels, look, lambda *given: jnp.sin(given[-1]), x).sum()
    )
    memory = jax.jit(gradient).lower(state).compile().memory_analysis()
    assert memory.temp_size_in_bytes < steps * state.nbytes / 4
