import chex
import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from jaxmc import ModelError
from jaxmc._jax.keys import key_data_of, related, threefry
from jaxmc._particles.scheme.keys import seeds, stream


def test_no_two_replicates_iterations_levels_or_purposes_share_a_stream():
    def of_stream(key_data, iteration, level):
        own = stream(key_data, iteration, level)
        return [own, *(related(own, purpose) for purpose in range(6))]

    replicate, iteration, level = np.indices((5, 40, 25), np.int32).reshape(3, -1)
    every = jax.jit(jax.vmap(of_stream))(seeds(key_data_of(0), replicate).key_data, iteration, level)
    assert len(np.unique(np.reshape(every, (-1, 2)), axis=0)) == 7 * 5 * 40 * 25


@pytest.mark.parametrize("run", [threefry, jax.jit(threefry, static_argnums=3)], ids=["NumPy", "JAX"])
def test_twenty_rounds_of_threefry_are_jaxs(run):
    key, counters = np.split(np.random.default_rng(0).integers(2**32, size=202, dtype=np.uint32), [2])
    np.testing.assert_array_equal(
        np.ravel(run(key, *counters.reshape(2, -1), 20)), threefry_2x32(key, counters)
    )


def test_a_seed_and_both_styles_of_key_are_one_key():
    chex.assert_trees_all_equal(*map(key_data_of, (7, np.int8(7), jax.random.key(7), jax.random.PRNGKey(7))))


def test_large_seeds_negative_seeds_and_other_generators_give_keys_of_their_own():
    keys = [1, -1, 2**32 + 1, *(jax.random.key(seed, impl="rbg") for seed in (1, 2))]
    assert len({tuple(np.asarray(key_data_of(key))) for key in keys}) == len(keys)


@pytest.mark.parametrize("key", [None, True, 0.5, "0", np.zeros(2), np.zeros((3, 2), np.uint32)])
def test_anything_else_is_refused(key):
    with pytest.raises(ModelError, match="key must be one JAX key"):
        key_data_of(key)
