"""The signed MLMC measure, interpolated in time (the paper's section 2.3).

    M_t = Σ_ℓ (μ̃^{fine, ℓ}_t - μ̃^{coarse, ℓ}_t)

Each μ̃ is the empirical measure of a cloud on its own time grid, and linear in time between the
points of that grid. The engines weigh a fine particle with 1/N_ℓ and a coarse one with -1/N_ℓ.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._interactions.summary import Summaries, blend, take


def bracket(step: Any, gap: Any) -> tuple[Array, Array]:
    """η_ℓ(t) / h_ℓ and (t - η_ℓ(t)) / h_ℓ at a step of the finest grid, `gap` levels above grid ℓ."""
    below = jnp.asarray(step) >> gap
    return below, (step - (below << gap)).astype(float) / jnp.asarray(1 << gap, float)


def interpolated(history: Summaries, step: Any, gap: Any) -> Summaries:
    """μ̃_t = (1 - s) μ_{η(t)} + s μ_{η(t) + h}, from a cloud's summaries at the times of its own grid."""
    below, share = bracket(step, gap)
    return blend(take(history, below), take(history, below + 1), share)


def on_finest_grid(history: Summaries, gap: Any) -> Summaries:
    """μ̃ at as many times of the finest grid as `history` has room for."""
    times = len(jax.tree.leaves(history)[0])
    return jax.vmap(lambda step: interpolated(history, step, gap))(jnp.arange(times, dtype=jnp.int32))
