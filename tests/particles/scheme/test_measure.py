import chex
import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmc._model.interactions.summary import Summary
from jaxmc._particles.scheme.measure import at_finest_steps

interpolate = jax.jit(at_finest_steps)


@settings(max_examples=25, derandomize=True, database=None, deadline=None)
@given(gap=st.integers(0, 4), seed=st.integers(0, 2**32))
def test_a_cloud_is_linear_in_time_between_the_points_of_its_grid(gap, seed):
    history = np.random.default_rng(seed).normal(size=49)
    own = np.linspace(0, 1, (48 >> gap) + 1)
    expected = np.interp(np.linspace(0, 1, 49), own, history[: len(own)])
    chex.assert_trees_all_close(interpolate(Summary(history), np.int32(gap)).mass, expected, atol=1e-6)
