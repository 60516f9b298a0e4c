import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._jax.tracing.evaluation import schedule
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.tracer import Tracer

X = np.array([0.4, -1.3], np.float32)
PLAN = jaxmc.Plan("particles", steps=4, particles=128)


def entries(count):
    """Dicts of like entries: alone, and of two kinds and shapes in turn; and a list with a shared part."""
    ks = np.linspace(0.1, 2, count).tolist()

    return {
        "alone": lambda x: {str(k): jnp.cos(k * x[0]) / k for k in ks},
        "in turn": lambda x: {str(k): {"a": x[0] > k, "b": jnp.sqrt(jnp.abs(x) + k)} for k in ks},
        "listed": lambda x: jnp.stack([jnp.tanh(x).sum() * k for k in ks[::-1]]),
    }


@pytest.mark.parametrize("name", entries(0))
def test_like_steps_taken_together_give_what_was_written(name):
    function = entries(40)[name]
    traced, structure = Tracer(Params(None), (2,)).structured(function, "f", "x")
    assert max(map(len, schedule(traced.program))) >= 40
    found, expected = (
        jax.jit(lambda x, f=f: jax.jvp(f, (x,), (x,)))(X)
        for f in (traced, lambda x: structure.pack(function(x)))
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-5)


def test_a_long_dict_does_no_more_arithmetic_than_a_short_one():
    def cosines(count):
        traced, _ = Tracer(Params(None), (2,)).structured(entries(count)["alone"], "f", "x")
        return jax.jit(traced).lower(X).as_text().count("stablehlo.cosine")

    assert cosines(1) == cosines(100) == 1


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sqrt(jnp.maximum(x, 0)).sum(),
        lambda x: (jnp.maximum(x, 0) ** 0.75).sum(),
        lambda x: jnp.where(x > 0, jnp.sqrt(x), 0).sum(),
        lambda x: jnp.linalg.norm(x - x) + jnp.linalg.norm(x),
        lambda x: jnp.maximum(x[1], 0) ** x[0] + x[0] ** x[1],
    ],
)
def test_a_root_that_is_clipped_or_at_rest_has_the_slope_of_a_difference(function):
    traced = Tracer(Params(None), (2,))(function, "f", "x")
    differences = [
        (function(X + step) - function(X - step)) / 2e-3 for step in 1e-3 * np.eye(2, dtype=np.float32)
    ]
    for derivative in (jax.grad, jax.jacfwd):
        chex.assert_trees_all_close(jax.jit(derivative(traced))(X), np.array(differences), atol=2e-3)


def mean_of(kernel, strength):
    model = jaxmc.Model(
        interaction=jaxmc.Kernel(lambda x, y, p: kernel(y - x)),
        drift=lambda t, x, m, p: p * m,
        initial=jaxmc.Normal([0.0, 0.0]),
        horizon=1.0,
        params=strength,
    )
    return jaxmc.simulate(model, lambda x: x @ x, PLAN, 0).value


@pytest.mark.filterwarnings("error")
def test_the_gradient_passes_a_kernels_norm():
    def mean(strength):
        return mean_of(lambda z: z * jnp.exp(-jnp.linalg.norm(z)), strength)

    chex.assert_trees_all_close(jax.grad(mean)(1.0), (mean(1.02) - mean(0.98)) / 0.04, rtol=2e-3)


@pytest.mark.parametrize(
    "drift", [lambda t, x, m, p: jnp.where(x > 0, p * x * jnp.log(x), 0), lambda t, x, m, p: jnp.sqrt(p - 1)]
)
def test_a_gradient_that_does_not_exist_is_warned_of(drift):
    def mean(p):
        model = jaxmc.Model(drift=drift, initial=jaxmc.Normal(), horizon=1.0, params=p)
        return jaxmc.simulate(model, None, PLAN, 0).value

    with pytest.warns(RuntimeWarning, match="gradient of simulate.*guard the argument"):
        assert np.isfinite(jax.value_and_grad(mean)(1.0)[0])
