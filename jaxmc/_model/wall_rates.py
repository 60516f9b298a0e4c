"""How fast a particle meets the walls. A step is right only if it is short on these time scales."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc._jax.tracing.function import Function, functions_in
from jaxmc._model.equation import Equation
from jaxmc._model.events.base import Boundary, Move

_DEVIATIONS = 4.0
"""A step's noise takes a particle further than this many standard deviations once in 30,000."""


class WallRates(NamedTuple):
    """How often, in unit time, things happen to a particle."""

    crossing: Float[Array, "..."]
    """It goes from one wall to another, or from one reset to the next. For noise and a gap L, σ²/L²."""
    stopping: Float[Array, "..."]
    """It is absorbed. This is infinite once it has stopped, and it then crosses nothing."""


def _motion(equation: Equation) -> list[Function]:
    return functions_in((equation.drift, equation.diffusion, equation.common_diffusion))


def moves_uniformly(equation: Equation) -> bool:
    """Whether a step of any length meets one wall exactly, as for a scalar with constant coefficients.

    Other components would get the noise of the whole step, though the wall stops them within it.
    """
    return math.prod(equation.traits.state) == 1 and not any(
        one.reads(name) for one in _motion(equation) for name in ("t", "x", "m")
    )


def wall_rates(equation: Equation, move: Move) -> WallRates:
    """Those of a particle at the start of a move."""
    walls = [one for one in equation.events if isinstance(one, Boundary)]
    if not walls:
        return WallRates(*jnp.zeros(2, float))
    # Wrapping round is exact, so a period matters only if the motion varies along it.
    local = any(one.pointwise for one in equation.interactions)
    varies = any(one.reads("x") or (local and one.reads("m")) for one in _motion(equation))
    crossings = [wall.repeat_rate(move) for wall in walls]
    for i in sorted({component for wall in walls for component, _ in wall.guards()}):
        spans = [wall.span(i) or (wall.period(i) if varies else None) for wall in walls]
        if found := list(filter(None, spans)):
            lows, highs = jnp.array(found).T
            x, variance = move.start.reshape(-1)[i], move.variance.reshape(-1)[i]
            near = x + _DEVIATIONS * jnp.sqrt(variance) >= lows.max()
            crossings.append(jnp.where(near, variance / move.h / jnp.square(highs.min() - lows.max()), 0))
    stopping = jnp.stack([wall.stopping_rate(move) for wall in walls]).max()
    return WallRates(jnp.where(jnp.isinf(stopping), 0, jnp.stack(crossings).max()), stopping)
