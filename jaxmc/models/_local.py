"""Models with common noise, and with local or singular interactions."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._model.initial import Normal
from jaxmc._model.interactions.conditional import Conditional
from jaxmc._model.interactions.convolution import Convolution
from jaxmc._model.interactions.moments import Moments
from jaxmc._model.model import Model

_SYSTEMIC_RISK = Model(
    interaction=Moments(lambda y, p: y),
    drift=lambda t, x, m, p: p["lending"] * (m - x),
    diffusion=lambda t, x, m, p: p["noise"],
    common_diffusion=lambda t, x, m, p: p["common_noise"],
    initial=0.0,
    horizon=1.0,
    observable=lambda t, x, m, p: x < p["default"],
)


def systemic_risk(
    *,
    lending: float = 1.0,
    noise: float = 0.75**0.5,
    common_noise: float = 0.5,
    default: float = -0.7,
    horizon: float = 1.0,
) -> Model:
    """dX = lending (m - X) dt + noise dW + common_noise dW⁰ from 0. Observable: whether x < default.

    X is the logarithm of a bank's reserves, and m its mean given the market's noise W⁰. A `statistic`
    gets the share in default, given W⁰. Source: Carmona, Fouque and Sun (arXiv 1308.2172).
    """
    params = {"lending": lending, "noise": noise, "common_noise": common_noise, "default": default}
    return _SYSTEMIC_RISK.replace(params=params, horizon=horizon)


def _levered(t: Array, x: Array, m: Array, p: Mapping[str, Array]) -> Array:
    spot = p["volatility"] * x[0] * jnp.exp(x[1]) / jnp.sqrt(m)
    shared, own = p["correlation"], jnp.sqrt(1 - p["correlation"] ** 2)
    return jnp.array([[spot, 0.0], [p["noise"] * shared, p["noise"] * own]])


_LOCAL_STOCHASTIC_VOLATILITY = Model(
    interaction=Conditional(lambda y, p: jnp.exp(2 * y[1]), given=0),
    drift=lambda t, x, m, p: [0.0, -p["reversion"] * x[1]],
    diffusion=_levered,
    initial=[1.0, 0.0],
    horizon=1.0,
    observable=lambda t, x, m, p: jnp.maximum(x[0] - p["strike"], 0),
)


def local_stochastic_volatility(
    *,
    volatility: float = 0.3,
    reversion: float = 1.0,
    noise: float = 0.6,
    correlation: float = -0.5,
    strike: float = 1.0,
    horizon: float = 1.0,
) -> Model:
    """dS = volatility S exp(V) / √E[exp(2V) | S] dW from 1. Observable: the call (S - strike)⁺.

    dV = -reversion V dt + noise dB from 0, and B has the given correlation with W. By Gyöngy's theorem
    every call has Black and Scholes's price. Source: Guyon and Henry-Labordère.
    """
    params = {"volatility": volatility, "reversion": reversion, "noise": noise, "correlation": correlation}
    return _LOCAL_STOCHASTIC_VOLATILITY.replace(params=params | {"strike": strike}, horizon=horizon)


_VORTEX = Model(
    interaction=Convolution(lambda z, p: jnp.stack([-z[1], z[0]]) / (2 * jnp.pi * jnp.sum(z**2))),
    drift=lambda t, x, m, p: p["circulation"] * m,
    diffusion=lambda t, x, m, p: jnp.sqrt(2 * p["viscosity"]),
    initial=Normal(0.0, [1.0, 0.5]),
    horizon=1.0,
    observable=lambda x: x[0] * x[1],
)


def vortex(*, circulation: float = 4.0, viscosity: float = 0.1, horizon: float = 1.0) -> Model:
    """dX = circulation E K(X - Y) dt + √(2 viscosity) dW from Normal(0, (1, 0.5)). Observable: x₀x₁.

    With Biot and Savart's kernel K(z) = (-z₁, z₀) / 2π|z|², the law is the vorticity of a plane
    Navier-Stokes flow: here an elliptical vortex that turns. Source: Chorin's random vortex method.
    """
    return _VORTEX.replace(params={"circulation": circulation, "viscosity": viscosity}, horizon=horizon)
