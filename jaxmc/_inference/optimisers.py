"""Steps δ that minimise a linearised loss, |R δ|²/2 + g·δ, within a box.

Simulating is far dearer than optimising, so an optimiser does all it can with one linearisation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

from jaxmc._errors import ModelError

Stepper = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""A function from (g, R, low, high) to δ."""

_UPDATES = 2000
"""At a learning rate of 0.01, this many cross the widest trust region, of 8, with updates to spare."""


def box_minimum(gradient: np.ndarray, root: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The exact minimum, by bounded least squares."""
    target = -np.linalg.solve(root.T, gradient)
    # The solver's tolerances are absolute, so it gets a problem of unit size.
    length, lengths = np.linalg.norm(target) or 1.0, np.linalg.norm(root, axis=0)
    unit = length / lengths
    scaled = lsq_linear(root / lengths, target / length, (low / unit, high / unit), "bvls", tol=1e-14)
    return np.where(scaled.active_mask < 0, low, np.where(scaled.active_mask > 0, high, scaled.x * unit))


def repeated(optimizer: Any) -> Stepper:
    """The best point that any optax optimiser visits, from a fresh state, projected into the box.

    The loss is scaled to a largest curvature of 1, so a learning rate means the same in any units.
    """
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        hint = " Call it, as in optax.adam(0.01)." if callable(optimizer) else ""
        raise ModelError(f"optimizer must be an optax optimiser or None, not {optimizer!r}.{hint}")
    inner = optax.with_extra_args_support(optimizer)

    @jax.jit
    def descend(target: jax.Array, root: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
        def loss(step: jax.Array) -> jax.Array:
            return jnp.sum(jnp.square(jnp.matmul(root, step, precision="highest") - target)) / 2

        def one(carry: Any, _: None) -> tuple[Any, Any]:
            step, state = carry
            value, grad = jax.value_and_grad(loss)(step)
            change, state = inner.update(grad, state, step, value=value, grad=grad, value_fn=loss)
            return (jnp.clip(step + change, low, high), state), (step, value)

        start = jnp.zeros_like(low)
        _, (steps, values) = jax.lax.scan(one, (start, inner.init(start)), length=_UPDATES)
        return steps[jnp.nanargmin(values)]

    def stepper(gradient: np.ndarray, root: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        unit = np.linalg.norm(root, 2)
        # Optax's own arithmetic mixes integers and floats.
        with jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
            step = descend(-np.linalg.solve(root.T, gradient) / unit, root / unit, low, high)
            return np.clip(np.asarray(step, float), low, high)

    return stepper
