"""Further models of one real state."""

import jax.numpy as jnp

from jaxmc._model.initial import Normal
from jaxmc._model.interactions.kernel import Kernel
from jaxmc._model.interactions.moments import Moments
from jaxmc._model.model import Model

_AGGREGATION = Model(
    interaction=Kernel(lambda x, y, p: (y - x) * jnp.exp(-0.5 / p["width"] ** 2 * (x - y) ** 2)),
    drift=lambda t, x, m, p: p["strength"] * m,
    diffusion=lambda t, x, m, p: p["noise"],
    initial=Normal(0.0, 1.0),
    horizon=1.0,
    observable=lambda x: x**2,
)


def aggregation(
    *, strength: float = 2.0, width: float = 1.0, noise: float = 0.5, horizon: float = 1.0
) -> Model:
    """dX = strength E[(Y - X) exp(-(X - Y)² / 2 width²)] dt + noise dW from N(0, 1). Observable: x².

    Source: the aggregation-diffusion equation, with a Gaussian attracting potential.
    """
    params = {"strength": strength, "width": width, "noise": noise}
    return _AGGREGATION.replace(params=params, horizon=horizon)


_DOUBLE_WELL = Model(
    interaction=Moments(lambda y, p: y),
    drift=lambda t, x, m, p: x - x**3 + p["coupling"] * m,
    diffusion=lambda t, x, m, p: p["noise"],
    initial=Normal(1.0, 2.0),
    horizon=5.0,
)


def double_well(*, coupling: float = 0.25, noise: float = 1.0, horizon: float = 5.0) -> Model:
    """dX = (X - X³ + coupling EX) dt + noise dW from Normal(1, 2). Observable: x.

    Source: Dawson's model of cooperative behaviour.
    """
    return _DOUBLE_WELL.replace(params={"coupling": coupling, "noise": noise}, horizon=horizon)
