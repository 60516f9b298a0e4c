"""What an engine returns, and the diagnostics that it takes from its final clouds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc._interactions.calls import call
from jaxmc._interactions.summary import Summaries
from jaxmc._methods.clouds import Clouds


class LevelStatistics(NamedTuple):
    """The observable at the horizon, over the first block of each level.

    For an array observable, each is of the entry where it is largest.
    """

    mean: Float[Array, "... levels"]
    """Of the correction, P(fine) - P(coarse); on level 0, of P."""
    variance: Float[Array, "... levels"]
    fine_variance: Float[Array, "... levels"]


class Outcome(NamedTuple):
    """One run."""

    path: Summaries
    """The probe at each recorded time."""
    by_iteration: Summaries
    """The probe at the horizon after each iteration."""
    statistics: LevelStatistics
    """By iteration and level."""
    final: Float[Array, " n *state"]
    """One block of the finest level at the horizon."""
    final_masses: Float[Array, " n"]
    finite: Bool[Array, ""]
    """Whether every particle stayed finite. An indicator observable would not show it."""


def level_statistics(
    clouds: Clouds, ends: Float[Array, "levels 2 n *state"], masses: Float[Array, "levels n"]
) -> LevelStatistics:
    """Mean and variance per level, from the fine and the coarse final states of its first block."""

    def one(level: Array, pair: Array, mass: Array) -> LevelStatistics:
        values = jax.vmap(jax.vmap(lambda x: call(clouds.observable, x).reshape(-1)))(pair)
        used, share = jnp.count_nonzero(mass), (mass / jnp.maximum(mass.sum(), 1e-30))[None, :, None]
        both = jnp.stack([values[0] - jnp.where(level > 0, values[1], 0), values[0]])
        mean = jnp.where(share > 0, share * both, 0).sum(1)
        squares = jnp.where(share > 0, share * jnp.square(both - mean[:, None]), 0).sum(1)
        variance = squares.max(1) * used.astype(float) / jnp.maximum(used - 1, 1).astype(float)
        return LevelStatistics(mean[0, jnp.argmax(jnp.abs(mean[0]))], variance[0], variance[1])

    return jax.vmap(one)(jnp.arange(len(ends)), jax.lax.stop_gradient(ends), masses)
