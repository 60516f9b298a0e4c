import chex
import jax
import numpy as np
import pytest

from jaxmc import Model, Moments
from jaxmc._model.freezing import freeze
from jaxmc._particles.scheme.steps import Euler, Moved, Step

X = np.array([1.0, -2.0])


def step(drift, sigma, dw, x=X, tamed=False):
    model = Model(
        interaction=Moments(lambda y, p: y), drift=drift, diffusion=sigma, initial=x, horizon=1.0, params=3.0
    )

    def taken(equation, x, dw):
        known = Step(equation, lambda y: [y**2], np.float32(0.5), np.float32(0.1), dw, None, None, tamed)
        return Euler.euler_step(known, Moved(x), known.mean_field(x)).x

    return jax.jit(taken)(freeze(model, None), x, dw)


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
