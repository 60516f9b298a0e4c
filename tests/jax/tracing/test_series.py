import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.tracer import Tracer

pytestmark = pytest.mark.as_users

enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64


def call(function, x):
    return Tracer(Params(None), jnp.shape(x))(function, "f", "x").with_series()(x)


def waves(x):
    return call(lambda y: jnp.stack([jnp.sin(y), jnp.cos(y)]), x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sine_and_cosine_are_as_accurate_as_their_argument(dtype):
    far = np.geomspace(1e-6, 1e30, 500)
    x = np.concatenate([np.linspace(-20, 20, 2001), far, -far]).astype(dtype)
    with enable_x64(dtype == np.float64):
        values = np.asarray(jax.jit(waves)(x))
    errors = np.abs(values - [np.sin(x.astype(float)), np.cos(x.astype(float))])
    assert values.dtype == dtype
    assert np.abs(values).max() <= 1
    assert (errors <= 2 * np.finfo(dtype).eps * np.maximum(np.abs(x), 1)).all()


def test_their_derivatives_are_right_and_they_hide_no_failure():
    x = np.append(np.linspace(-7, 7, 57), [np.pi / 2, np.inf, np.nan]).astype(np.float32)
    values, slopes = jax.device_get(jax.jit(lambda x: jax.jvp(waves, (x,), (jnp.ones_like(x),)))(x))
    chex.assert_trees_all_close(slopes[:, :-2], np.stack([np.cos(x[:-2]), -np.sin(x[:-2])]), atol=2e-6)
    assert np.isnan(values[:, -2:]).all()


def test_a_series_reaches_into_jitted_calls_and_branches():
    def nested(x):
        return jax.lax.cond(x > 0, jax.jit(jnp.sin), jnp.cos, x)

    text = jax.jit(lambda x: call(nested, x)).lower(1.0).as_text()
    assert "stablehlo.sine" not in text
    assert "stablehlo.cosine" not in text
    assert "stablehlo.sine" in jax.jit(nested).lower(1.0).as_text()
