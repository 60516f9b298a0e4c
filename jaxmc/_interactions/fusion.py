"""A fence that XLA's CPU backend does not fuse across.

That backend fuses lookups, reshapes and stacking into the arithmetic around them, and the loop then
fails to vectorise, which makes a step about five times as slow. It ignores `optimization_barrier`,
but it cannot fuse through a branch.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Arrays = TypeVar("Arrays")


def _through_branch(arrays: Any) -> Any:
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.lax.cond(always, lambda same: same, lambda same: jax.tree.map(jnp.zeros_like, same), arrays)


def stored(arrays: Arrays) -> Arrays:
    """The same arrays, written to memory before anything reads them. So are their derivatives."""
    return _through_branch(arrays) if jax.default_backend() == "cpu" else arrays
