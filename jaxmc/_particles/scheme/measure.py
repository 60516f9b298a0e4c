"""The signed MLMC measure, interpolated in time (the paper's section 2.3).

    M_t = Σ_ℓ (μ̃^{fine, ℓ}_t - μ̃^{coarse, ℓ}_t)

Each μ̃ is the empirical measure of a cloud at the ends of its own steps, and linear in time between them.
A fine particle has the weight 1/N_ℓ, and a coarse one -1/N_ℓ.
"""

import jax
import jax.numpy as jnp

from jaxmc._model.interactions.summary import Summaries, blend, take
from jaxmc._particles.scheme.loops import Count, is_fixed


def interpolated(own: Summaries, step: Count, gap: Count) -> Summaries:
    """μ̃_t = (1 - s) μ_{η(t)} + s μ_{η(t) + h}, at a step that is 2^gap times shorter than the cloud's."""
    below = jnp.asarray(step) >> gap
    share = (step - (below << gap)).astype(float) / jnp.asarray(1 << gap, float)
    # At the end of a cloud's step the next one is not read: it may hold nothing, or not be finite.
    return blend(take(own, below), take(own, below + (share > 0).astype(below.dtype)), share)


def at_finest_steps(own: Summaries, gap: Count) -> Summaries:
    """μ̃ at as many of the finest steps as `own`, the cloud at its own steps, has rows."""
    leaves = jax.tree.leaves(own)
    if not leaves or (is_fixed(gap) and gap == 0):
        return own
    return jax.vmap(lambda step: interpolated(own, step, gap))(jnp.arange(len(leaves[0]), dtype=jnp.int32))
