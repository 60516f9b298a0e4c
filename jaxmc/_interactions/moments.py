"""Interaction through expectations that do not depend on the particle's own state."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc._interactions.base import Interaction, Operator, Setting
from jaxmc._interactions.calls import call
from jaxmc._interactions.fusion import stored
from jaxmc._interactions.summary import Summary


def weighted_sum(
    function: Callable[[Array], Array], cloud: Float[Array, " n *state"], weights: Float[Array, " n"]
) -> Summary:
    """Σ_i w_i f(y_i), in short runs that round little. XLA's CPU product is faster than its sum."""
    values = jax.vmap(function, out_axes=-1)(cloud)
    terms = stored(values * weights.reshape(*[1] * (values.ndim - 1), -1))
    run = math.gcd(len(cloud), 128)
    parts = jnp.matmul(terms.reshape(-1, run), jnp.ones(run, terms.dtype), precision="highest")
    return Summary(parts.reshape(*terms.shape[:-1], -1).sum(-1))


@dataclasses.dataclass(frozen=True)
class Moments(Interaction):
    """m = E f(Y, p), an array of any shape: the paper's non-interacting kernels.

    This is the cheapest interaction. Prefer it whenever a kernel factors, as
    sin(x - y) = sin x cos y - cos x sin y does.
    """

    f: Callable[[Array, Any], Any]

    pairwise = False

    def term(self, x: Array, y: Array, params: Any) -> Array:
        return call(self.f, y, params)

    def operator(self, setting: Setting) -> Operator:
        return Operator(
            summarise=lambda cloud, weights, slot: weighted_sum(
                lambda y: self.term(y, y, setting.params), cloud, weights
            ),
            evaluate=lambda summary, x: summary.mass,
        )
