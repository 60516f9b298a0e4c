"""A warning for a gradient that is not finite, although the value is."""

import warnings
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._jax.internals import is_tracer, watching_gradient

Tree = TypeVar("Tree")


def _check(gradient: jax.Array) -> None:
    # A root's slope at 0 stands at 1 / √tiny in place of infinity. This leaves room for small factors on it.
    limits, values = jnp.finfo(gradient.dtype), np.abs(jax.device_get(gradient))
    if not (values < limits.eps / np.sqrt(limits.tiny)).all():
        warnings.warn(
            f"A gradient of simulate has an entry of {values.max():.3g}. Either the run did not stay finite, "
            "or a function has no derivative at a point that it met. jnp.where does not hide one: guard the "
            "argument itself, as in z / jnp.maximum(r, 1e-12) or jnp.log(jnp.maximum(x, 1e-12)).",
            RuntimeWarning,
            stacklevel=2,
        )


def with_checked_gradient(tree: Tree) -> Tree:
    """The same pytree. Outside `jit` and `vmap`, a gradient with respect to it warns if it is not finite."""

    def watched(leaf: jax.Array) -> jax.Array:
        is_watched = is_tracer(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return watching_gradient(leaf, _check) if is_watched else leaf

    return jax.tree.map(watched, tree)
