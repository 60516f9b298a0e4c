"""Common noise, and local and singular interactions."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

import jaxmc
from experiments.cases.case import Case
from experiments.cases.slow import SQUARE
from jaxmc import models

STRIKES = np.linspace(0.7, 1.4, 8)


def _tranche() -> float:
    """Given W⁰, X is normal about W⁰/2 with the variance of an Ornstein-Uhlenbeck process."""
    spread = np.sqrt(0.75 * -np.expm1(-2) / 2)
    return stats.norm(0, 0.5).expect(
        lambda mean: special.ndtr((-0.7 - mean) / spread) - 0.3, ub=-0.7 - spread * special.ndtri(0.3)
    )


def call_price(strike: ArrayLike) -> np.ndarray:
    """Black and Scholes's, for a spot of 1, a volatility of 0.3 and one year."""
    distance = -np.log(strike) / 0.3
    return special.ndtr(distance + 0.15) - strike * special.ndtr(distance - 0.15)


def crowd() -> jaxmc.Model:
    return jaxmc.Model(
        interaction=jaxmc.Density(),
        drift=lambda t, x, m, p: 2 * m,
        diffusion=0.5,
        initial=jaxmc.Normal(0.0, 0.5),
        horizon=1.0,
    )


def dyson() -> jaxmc.Model:
    return jaxmc.Model(
        interaction=jaxmc.Convolution(lambda z, p: 1 / z),
        drift=lambda t, x, m, p: m,
        diffusion=0.3,
        initial=jaxmc.Normal(0.0, 1.0),
        horizon=1.0,
    )


def keller_segel(attraction: float = 0.5) -> jaxmc.Model:
    """It collapses in finite time if the attraction is above 2."""
    return jaxmc.Model(
        interaction=jaxmc.Convolution(lambda z, p: -z / jnp.sum(z**2)),
        drift=lambda t, x, m, p: p["attraction"] * m,
        diffusion=1.0,
        initial=jaxmc.Normal(np.zeros(2), 1.0),
        horizon=1.0,
        params={"attraction": attraction},
    )


def _rippled(z: jax.Array, p: None) -> jax.Array:
    """Invert the distribution function (x + 0.2 sin(x/2)) / 4π. Each turn gains a digit."""
    x = even = 4 * jnp.pi * jax.scipy.special.ndtr(z[0])
    for _ in range(7):
        x = even - 0.2 * jnp.sin(x / 2)
    return jnp.stack([x, z[1]])


def plasma() -> jaxmc.Model:
    """Landau damping. The state is a position and a velocity."""
    return jaxmc.Model(
        interaction=jaxmc.Convolution(lambda z, p: 2 * jnp.pi * jnp.sign(z) - z, component=0),
        drift=lambda t, x, m, p: [x[1], m],
        boundary=jaxmc.Periodic(0.0, 4 * np.pi, component=0),
        initial=jaxmc.Transformed(jaxmc.Normal(np.zeros(2), 1.0), _rippled),
        horizon=4.0,
    )


CASES = {
    "systemic_risk": Case(
        "local",
        lambda: models.systemic_risk(),
        _tranche,
        "quadrature",
        {"statistic": lambda loss: jnp.maximum(loss - 0.3, 0)},
    ),
    "local_stochastic_volatility": Case(
        "local", lambda: models.local_stochastic_volatility(), lambda: call_price(1.0), "Gyöngy's theorem"
    ),
    "smile": Case(
        "local",
        lambda: models.local_stochastic_volatility(),
        lambda: call_price(STRIKES),
        "Gyöngy's theorem",
        {"observable": lambda x: jnp.maximum(x[0] - jnp.asarray(STRIKES, x.dtype), 0)},
        2e-4,
    ),
    "crowd": Case("local", crowd, lambda: 0.884272, "the Fokker-Planck equation"),
    "dyson": Case("local", dyson, lambda: 1 + 1 + 0.3**2, "the second moment's equation", SQUARE),
    "keller_segel": Case("local", keller_segel, lambda: 2 + 2 - 0.5, "the second moment's equation", SQUARE),
    "vortex": Case("local", lambda: models.vortex(), lambda: 0.088454, "spectral Navier-Stokes"),
    "plasma": Case(
        "local",
        plasma,
        lambda: 0.008071,
        "spectral Vlasov-Poisson",
        {"observable": lambda x: jnp.cos(x[0] / 2)},
    ),
}
