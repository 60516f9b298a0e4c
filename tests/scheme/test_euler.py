import chex
import jax
import numpy as np
import pytest

from jaxmc import Model
from jaxmc._scheme.euler import euler_step

X = np.array([1.0, -2.0])


def step(drift, sigma, dw, x=X, tamed=False):
    model = Model(drift=drift, diffusion=lambda t, x, m, p: sigma, initial=0.0, horizon=1.0, params=3.0)
    return jax.jit(lambda x, dw: euler_step(model, lambda y: y**2, 0.5, 0.1, x, dw, tamed=tamed))(x, dw)


@pytest.mark.parametrize("shape", [(), (2,), (2, 1), (2, 3), (2, 6)])
def test_a_step_is_eulers_for_every_shape_of_noise(shape):
    rng = np.random.default_rng(0)
    sigma = rng.normal(size=shape)
    matrix = sigma if len(shape) == 2 else sigma * np.eye(2)
    dw = rng.normal(size=matrix.shape[1])
    expected = X + 0.1 * (0.5 * X + 3 * X**2) + matrix @ dw
    chex.assert_trees_all_close(step(lambda t, x, m, p: t * x + p * m, sigma, dw), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("rate", "factor"),
    [(-5, 0.5), (-100, 0), (100, 11)],
    ids=["a resolved drift is untouched", "a stiff drift does not overshoot", "an explosion is not hidden"],
)
def test_taming(rate, factor):
    tamed = step(lambda t, x, m, p: rate * x, 0.0, np.zeros(2), tamed=True)
    chex.assert_trees_all_close(tamed, factor * X, atol=1e-5)
