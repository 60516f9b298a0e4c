"""The three examples of Szpruch, Tan and Tse (arXiv 1706.00907, section 5)."""

import jax
import jax.numpy as jnp

from jaxmc._jax.tracing.values import finite_array
from jaxmc._model.interactions.moments import Moments
from jaxmc._model.interactions.tail import Tail
from jaxmc._model.model import Model

_KURAMOTO = Model(
    interaction=Moments(lambda y, p: jnp.stack([jnp.cos(y), jnp.sin(y)])),
    drift=lambda t, x, m, p: p["coupling"] * (jnp.sin(x) * m[0] - jnp.cos(x) * m[1]),
    diffusion=lambda t, x, m, p: p["noise"],
    initial=0.0,
    horizon=1.0,
    observable=lambda x: jnp.sqrt(1 + x**2),
    guess=lambda key, t, p: p["noise"] * jnp.sqrt(t) * jax.random.normal(key),
)


def kuramoto(*, coupling: float = 1.0, noise: float = 1.0, horizon: float = 1.0) -> Model:
    """dX = coupling E sin(X - Y) dt + noise dW from 0. Observable: √(1 + x²).

    Source: Szpruch, Tan and Tse, section 5.1, with its sign and its first guess N(0, t).
    """
    return _KURAMOTO.replace(params={"coupling": coupling, "noise": noise}, horizon=horizon)


_POLYNOMIAL = Model(
    interaction=Moments(lambda y, p: jnp.stack([y, y**2])),
    drift=lambda t, x, m, p: p["growth"] * x + m[0] - x * m[1],
    diffusion=lambda t, x, m, p: p["noise"] * x,
    initial=1.0,
    horizon=1.0,
)


def polynomial(*, growth: float = 2.0, noise: float = 1.0, horizon: float = 1.0) -> Model:
    """dX = (growth X + EX - X EX²) dt + noise X dW from 1. Observable: x.

    Source: Szpruch, Tan and Tse, section 5.2.
    """
    return _POLYNOMIAL.replace(params={"growth": growth, "noise": noise}, horizon=horizon)


_BURGERS = Model(
    interaction=Tail(),
    drift=lambda t, x, m, p: m,
    diffusion=lambda t, x, m, p: p["noise"],
    initial=0.0,
    horizon=1.0,
)


def burgers(*, noise: float = 0.25, threshold: float = 0.4, horizon: float = 1.0) -> Model:
    """dX = P(Y ≥ X) dt + noise dW from 0. Observable: whether x ≥ threshold.

    P(X_t ≥ x) solves the viscous Burgers equation. Source: Szpruch, Tan and Tse, section 5.3.
    """
    level = finite_array(threshold, "threshold")
    return _BURGERS.replace(params={"noise": noise}, observable=lambda x: x >= level, horizon=horizon)
