import pickle
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc import ModelError, Normal, Samples, Transformed, Uniform
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._model.initial import as_initial, standard_normal

RANKS = (np.arange(600) + 0.5) / 600


def draws(law, uniform):
    tracer = Tracer(Params({"scale": 3.0}))
    law = as_initial(law).frozen(tracer)
    assert not law.needs_key
    return jax.jit(jax.vmap(lambda u: law.draw(u, None, tracer.params.leaves)))(uniform)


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
        (Transformed(Uniform(), lambda z, p: [z, p["scale"] * z]), np.outer(RANKS, [1, 3])),
        (Transformed(stats.expon(), lambda z, p: -z), np.log(1 - RANKS)),
    ],
)
def test_a_law_turns_ranks_into_its_quantiles(law, quantiles):
    uniform = np.repeat(2 * RANKS[:, None] - 1, law.dimensions, 1)
    chex.assert_trees_all_close(draws(law, uniform), quantiles, atol=5e-5)


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1, 2),
        stats.uniform(1, 2),
        stats.gamma(0.5, scale=2),
        stats.cauchy(0, 0.5),
        stats.beta([0.5, 2], 3),
        stats.poisson(40),
        stats.bernoulli([0.05, 0.5]),
        stats.rv_discrete(values=([-0.5, 0.25, 7], [0.2, 0.5, 0.3])),
        stats.bernoulli(0.3, loc=0.4),
        stats.poisson(2, loc=0.1),
        stats.rv_discrete(values=([0, 1, 2.5], [0.2, 0.3, 0.5]))(loc=0.4),
        stats.truncate(stats.Normal(), lb=0),
        stats.exp(stats.Normal()),
        stats.vonmises(2.0, loc=1.0),
        stats.Mixture([stats.Normal(mu=-1.0, sigma=1.0), stats.Normal(mu=2.0, sigma=0.5)]),
    ],
)
def test_a_scipy_distribution_has_its_own_quantiles(law):
    size = np.size(law.median())
    ranks = RANKS[[*range(0, 600, 23), -1]]
    found = draws(law, np.repeat(2 * ranks[:, None] - 1, size, 1))
    quantile = law.ppf if hasattr(law, "ppf") else law.icdf
    chex.assert_trees_all_close(
        found, quantile(ranks.reshape(-1, *[1] * (found.ndim - 1))), rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("name", ["solution", "law"])
def test_a_result_is_not_taken_for_a_point(name):
    result = pickle.loads((Path(__file__).parents[1] / f"released/pickles/{name}.pickle").read_bytes())
    for read in (as_initial, Samples):
        with pytest.raises(ModelError, match=f"cannot be a {name.title()}.*longer horizon"):
            read(result)


def test_a_gap_in_the_support_stays_nearly_empty():
    law = stats.rv_histogram(([1, 0, 2], [0, 1, 2, 3]), density=False)
    found = draws(law, np.linspace(-1, 1, 10**6 + 2)[1:-1, None])
    assert np.mean((found > 1) & (found < 2)) < 2e-5


@pytest.mark.parametrize(
    "cov", [[[4.0, -1.0], [-1.0, 0.5]], [[1.0, 2.0], [2.0, 4.0]], [[0.0, 0.0], [0.0, 1e-8]]]
)
def test_a_covariance_is_kept_even_if_singular_or_traced(cov):
    # These four points have mean 0 and covariance I.
    uniform = 2 * stats.norm.cdf([[1, 1], [1, -1], [-1, 1], [-1, -1]]) - 1
    for found in (
        draws(Normal(0, cov=cov), uniform),
        draws(stats.multivariate_normal([0, 0], cov, allow_singular=True), uniform),
        jax.jit(lambda cov: draws(Normal(0, cov=cov), uniform))(np.array(cov)),
    ):
        np.testing.assert_allclose(np.cov(found.T, ddof=0), cov, rtol=1e-5)


@pytest.mark.parametrize(
    ("law", "arguments", "message"),
    [
        (Normal, (0, -1), "std is a standard deviation and cannot be negative"),
        (Normal, (np.inf, 1), "Normal's mean must be finite"),
        (Normal, ([0, 0], [1, 1, 1]), "scalars or vectors of one length"),
        (Normal, ([0, 0], np.eye(2)), "cov=matrix"),
        (lambda *given: Normal(*given, cov=np.eye(2)), (0, 2), "both std and cov"),
        (lambda *given: Normal(*given, cov=np.eye(2)), ([0, 0, 0],), r"Give a \(d, d\) matrix"),
        (lambda cov: Normal(cov=cov), ([[1, 2], [2, 1]],), "positive semidefinite"),
        (as_initial, (stats.gamma,), "with its parameters"),
        (as_initial, (stats.dirichlet([1, 2]),), "one variable"),
        (as_initial, (stats.gamma(-1),), "not valid"),
        (as_initial, (stats.geom(1e-7),), "over a million"),
        (Uniform, (1, 0), "Swap them"),
        (Samples, ([],), "one state per row"),
        (Samples, ([1, np.nan],), "must be finite"),
    ],
)
def test_a_bad_law_is_refused(law, arguments, message):
    with pytest.raises(ModelError, match=message):
        law(*arguments)
