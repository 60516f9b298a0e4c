"""Models with walls and jumps."""

import jax.numpy as jnp

from jaxmc._model.events.jumps import Jumps
from jaxmc._model.events.walls import Absorb, Reset
from jaxmc._model.initial import Normal, Transformed, Uniform
from jaxmc._model.interactions.flux import Flux
from jaxmc._model.interactions.moments import Moments
from jaxmc._model.model import Model

_CONTAGION = Model(
    interaction=Flux(),
    drift=lambda t, x, m, p: -p["feedback"] * m,
    diffusion=lambda t, x, m, p: p["noise"],
    boundary=Absorb(low=0.0),
    initial=Uniform(0.5, 1.5),
    horizon=1.0,
    observable=lambda x: x <= 0,
)


def contagion(*, feedback: float = 0.5, noise: float = 1.0, horizon: float = 1.0) -> Model:
    """dX = -feedback dL + noise dW from Uniform(0.5, 1.5), absorbed at 0. Observable: the share lost, L.

    X is a bank's distance to default, and each default hurts the banks that are left.
    Source: Hambly, Ledger and Søjmark (arXiv 1801.07703).
    """
    return _CONTAGION.replace(params={"feedback": feedback, "noise": noise}, horizon=horizon)


_INTEGRATE_AND_FIRE = Model(
    interaction=Flux(),
    drift=lambda t, x, m, p: p["coupling"] * m - x,
    diffusion=lambda t, x, m, p: p["noise"],
    boundary=Reset(2.0, 1.0),
    initial=Normal(0.0, 0.5),
    horizon=1.0,
    observable=lambda t, x, m, p: m,
)


def integrate_and_fire(
    *, coupling: float = 0.5, noise: float = 2**0.5, horizon: float = float("inf")
) -> Model:
    """dV = (coupling N - V) dt + noise dW from Normal(0, 0.5), reset from 2 to 1. Observable: the rate N.

    N counts the resets, or spikes, of a neuron in unit time. By default the rate is the stationary one.
    Source: Brunel; Cáceres, Carrillo and Perthame.
    """
    return _INTEGRATE_AND_FIRE.replace(params={"coupling": coupling, "noise": noise}, horizon=horizon)


_EPIDEMIC = Model(
    interaction=Moments(lambda y, p: y == 1),
    drift=lambda t, x, m, p: 0.0,
    jumps=Jumps(
        rate=lambda t, x, m, p: jnp.select([x == 0, x == 1], [p["infection"] * m, p["recovery"]], 0.0),
        size=lambda key, t, x, m, p: 1.0,
    ),
    initial=Transformed(Uniform(0.0, 1.0), lambda u, p: jnp.where(u < p["infected"], 1.0, 0.0)),
    horizon=3.0,
    observable=lambda x: jnp.stack([x == 0, x == 1, x == 2]),
)


def epidemic(
    *, infection: float = 3.0, recovery: float = 1.0, infected: float = 0.05, horizon: float = 3.0
) -> Model:
    """S → I at the rate infection P(I), and I → R at the rate recovery. Observable: the three shares.

    The states S, I and R are 0, 1 and 2. The share `infected` starts in I, and the rest in S.
    Source: Kermack and McKendrick.
    """
    params = {"infection": infection, "recovery": recovery, "infected": infected}
    return _EPIDEMIC.replace(params=params, horizon=horizon)
