"""Models whose bias falls more slowly than the step."""

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc
from experiments.cases.case import Case


def stopped() -> jaxmc.Model:
    return jaxmc.Model(
        drift=lambda t, x, m, p: 0.0,
        diffusion=lambda t, x, m, p: jnp.where(x > -0.7, 1.0, 0.0),
        initial=0.0,
        horizon=1.0,
    )


def bond() -> jaxmc.Model:
    """The state is the short rate and its integral."""
    return jaxmc.Model(
        drift=lambda t, x, m, p: [0.1 * (0.1 - jnp.maximum(x[0], 0)), jnp.maximum(x[0], 0)],
        diffusion=lambda t, x, m, p: [[0.5 * jnp.sqrt(jnp.maximum(x[0], 0))], [0.0]],
        initial=[0.05, 0.0],
        horizon=5.0,
    )


def _bond_price() -> float:
    speed, level, noise, rate, maturity = 0.1, 0.1, 0.5, 0.05, 5.0
    root = np.sqrt(speed**2 + 2 * noise**2)
    growth = np.expm1(root * maturity)
    below = (root + speed) * growth + 2 * root
    factor = (2 * root * np.exp((root + speed) * maturity / 2) / below) ** (2 * speed * level / noise**2)
    return factor * np.exp(-2 * growth / below * rate)


CASES = {
    "stopped": Case(
        "rough",
        stopped,
        lambda: 2 * special.ndtr(-0.7),
        "the reflection principle",
        {"observable": lambda x: x <= -0.7},
        3e-3,
    ),
    "bond": Case(
        "rough",
        bond,
        _bond_price,
        "Cox, Ingersoll and Ross's formula",
        {"observable": lambda x: jnp.exp(-x[1])},
        2e-4,
    ),
}
