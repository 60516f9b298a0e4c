import chex
import jax
import numpy as np
import pytest

from jaxmc import ModelError
from jaxmc._scheme.keys import fold, key_words, streams


def test_no_two_replicates_iterations_levels_or_purposes_share_a_stream():
    def of_replicate(words):
        return jax.vmap(lambda iteration: streams(words, iteration, 25))(np.arange(40))

    every = jax.jit(lambda words: jax.vmap(of_replicate)(fold(words, np.arange(5))))(key_words(0))
    assert len(np.unique(np.reshape(every, (-1, 2)), axis=0)) == 2 * 5 * 40 * 25


def test_a_seed_and_both_styles_of_key_are_one_key():
    chex.assert_trees_all_equal(*map(key_words, (7, np.int8(7), jax.random.key(7), jax.random.PRNGKey(7))))


def test_large_seeds_negative_seeds_and_other_generators_give_keys_of_their_own():
    keys = [1, -1, 2**32 + 1, *(jax.random.key(seed, impl="rbg") for seed in (1, 2))]
    assert len({tuple(np.asarray(key_words(key))) for key in keys}) == len(keys)


@pytest.mark.parametrize("key", [None, True, 0.5, "0", np.zeros(2), np.zeros((3, 2), np.uint32)])
def test_anything_else_is_refused(key):
    with pytest.raises(ModelError, match="key must be one JAX key"):
        key_words(key)
