import chex
import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc import ModelError, Normal, Samples, Uniform
from jaxmc._equation.initial import standard_normal

RANKS = (np.arange(600) + 0.5) / 600


def test_the_fast_normal_is_the_quantile_out_to_the_last_float():
    upper = np.concatenate([np.linspace(2.0**-24, 0.999, 5000), 1 - 2.0 ** -np.arange(10, 25)])
    uniform = np.concatenate([-upper, upper]).astype(np.float32)
    expected = stats.norm.ppf((uniform.astype(float) + 1) / 2)
    chex.assert_trees_all_close(jax.jit(standard_normal)(uniform), expected, rtol=2e-6)


@pytest.mark.parametrize(
    ("law", "quantiles"),
    [
        (Normal(1, 2), stats.norm.ppf(RANKS, 1, 2)),
        (Normal([1, 5], 0), np.tile([1.0, 5.0], (600, 1))),
        (Uniform(-1, [1, 3]), np.outer(RANKS, [2, 4]) - 1),
        (Samples([3, 1, 2]), np.repeat([1.0, 2.0, 3.0], 200)),
        (Samples([[3, 0], [1, 7]]), np.repeat([[1.0, 7.0], [3.0, 0.0]], 300, 0)),
    ],
)
def test_a_law_turns_ranks_into_its_quantiles(law, quantiles):
    uniform = np.repeat(2 * RANKS[:, None] - 1, law.dimensions, 1)
    drawn = jax.jit(jax.vmap(lambda u: law.draw(u, None, None)))(uniform)
    chex.assert_trees_all_close(drawn, quantiles, atol=5e-5)


@pytest.mark.parametrize(
    ("law", "arguments", "message"),
    [
        (Normal, (0, -1), "std is a standard deviation and cannot be negative"),
        (Normal, (np.inf, 1), "Normal's mean must be finite"),
        (Normal, ([0, 0], [1, 1, 1]), "scalars or vectors of one length"),
        (Uniform, (1, 0), "Swap them"),
        (Samples, ([],), "one state per row"),
        (Samples, ([1, np.nan],), "must be finite"),
    ],
)
def test_a_bad_law_is_refused(law, arguments, message):
    with pytest.raises(ModelError, match=message):
        law(*arguments)
