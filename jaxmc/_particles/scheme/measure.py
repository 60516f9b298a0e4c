"""The signed MLMC measure, interpolated in time (the paper's section 2.3).

    M_t = Σ_ℓ (μ̃^{fine, ℓ}_t - μ̃^{coarse, ℓ}_t)

Each μ̃ is the empirical measure of a cloud on its own time grid, and linear in time between the
points of that grid. The engines weigh a fine particle with 1/N_ℓ and a coarse one with -1/N_ℓ.
"""

import jax
import jax.numpy as jnp

from jaxmc._model.interactions.summary import Summaries, blend, take
from jaxmc._particles.scheme.loops import Count, is_fixed


def interpolated(history: Summaries, step: Count, gap: Count) -> Summaries:
    """μ̃_t = (1 - s) μ_{η(t)} + s μ_{η(t) + h}, at a step of the grid `gap` levels above the cloud's own."""
    below = jnp.asarray(step) >> gap
    share = (step - (below << gap)).astype(float) / jnp.asarray(1 << gap, float)
    # On a point of the cloud's own grid the next one is not read: it may hold nothing, or not be finite.
    return blend(take(history, below), take(history, below + (share > 0).astype(below.dtype)), share)


def on_finest_grid(history: Summaries, gap: Count) -> Summaries:
    """μ̃ at as many times of the finest grid as `history` has room for."""
    leaves = jax.tree.leaves(history)
    if not leaves or (is_fixed(gap) and gap == 0):
        return history
    return jax.vmap(lambda step: interpolated(history, step, gap))(
        jnp.arange(len(leaves[0]), dtype=jnp.int32)
    )
