"""A close look at a few final states, for what the spread between replicates cannot show."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._equation.model import Observable
from jaxmc._interactions.calls import real

PARTICLES = 256

_STRETCHES = (1.0, 3.0, 8.0, 64.0, 4096.0)
_NUDGE = 2.0**-10


class Glance(NamedTuple):
    """The state and the observable are flattened."""

    states: Any
    masses: Any
    values: Any
    jump: Any
    """For an entry that is flat in places, what one particle that lands elsewhere could add to it."""
    sensitivity: Any
    """How a relative change of the state, such as rounding, moves the mean."""


def glance(observable: Observable, cloud: Array, masses: Array) -> Glance:
    """The observable on a cloud, on copies stretched about its centre, and on copies barely moved."""
    centre = cloud.mean(0)
    copies = [cloud, *(centre + stretch * (cloud - centre) for stretch in _STRETCHES[1:])]
    copies += [cloud * (1 + _NUDGE), cloud * (1 - _NUDGE)]
    values = jax.vmap(jax.vmap(lambda x: real(observable(x)).reshape(-1)))(jnp.stack(copies))
    changes = jnp.abs(values[: len(_STRETCHES)] - values[0, :1])
    ranges = jnp.where(jnp.isfinite(changes), changes, 0).max(1)
    # A test that none of the copies passes may still be a narrow window, so it counts as an indicator.
    compares = "bool[" in str(jax.make_jaxpr(observable)(cloud[0]))
    jump = jnp.where(compares & jnp.any(cloud != cloud[:1]), jnp.ones_like(ranges[0]), 0)
    for seen in ranges[::-1]:
        jump = jnp.where(seen > 0, seen, jump)
    flat = (values[0, 1:] == values[0, :-1]).astype(float).mean(0) > 0.25
    slopes = (values[-2] - values[-1]) / (2 * _NUDGE)
    sensitivity = jnp.abs(jnp.where(jnp.isfinite(slopes), slopes, 0).mean(0))
    return Glance(cloud.reshape(len(cloud), -1), masses, values[0], jnp.where(flat, jump, 0), sensitivity)
