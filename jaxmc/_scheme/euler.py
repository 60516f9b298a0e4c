"""One Euler step of one particle."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxmc._equation.model import Model
from jaxmc._interactions.calls import call

MeanField = Callable[[Array], Any]
"""x -> m, at a fixed time."""

MEAN_FIELD = "mean field"
"""The name by which a checkpoint can keep m."""

_SECANT = 1 / 64


def drift(model: Model, field: MeanField, t: Array, x: Array) -> Array:
    """b(t, x, m(x))."""
    return jnp.broadcast_to(call(model.drift, t, x, field(x), model.params), x.shape)


def overshoot(model: Model, field: MeanField, t: Array, h: Array, x: Array, b: Array) -> tuple[Array, Array]:
    """(hλ)², where λ is the rate at which the drift b changes along itself; and whether b shrinks.

    An explicit step is unstable where hλ > 2. The rate is a secant, so it needs no derivative and
    depends on neither the units nor the origin of x.
    """
    size = jnp.max(jnp.abs(b))
    size = jnp.where(size > 0, size, 1.0)
    change = (drift(model, field, t, x + _SECANT * h * b) - b) / (_SECANT * size)
    length = jnp.maximum(jnp.sum(jnp.square(b / size)), 1.0)
    return jnp.sum(jnp.square(change)) / length, jnp.sum(change * (b / size)) <= 0


def _kick(sigma: Array, dw: Array) -> Array:
    """σ ΔW. A product with few columns is written out, which is faster than a batch of tiny matrices."""
    if sigma.ndim < 2:
        return sigma * dw
    if len(dw) > 4:
        return jnp.matmul(sigma, dw, precision="highest")
    return sum((sigma[:, j] * dw[j] for j in range(1, len(dw))), sigma[:, 0] * dw[0])


def euler_step(
    model: Model, field: MeanField, t: Array, h: Array, x: Array, dw: Float[Array, " r"], *, tamed: bool
) -> Array:
    """x + h b(t, x, m) + σ(t, x, m) ΔW.

    Tamed, a restoring drift is divided by max(1, hλ). That is the plain step wherever the step
    resolves the drift, so it leaves the error's expansion in h alone; and it hides no explosion.
    """
    m = jax.tree.map(lambda part: checkpoint_name(part, MEAN_FIELD), field(x))
    b = drift(model, lambda _: m, t, x)
    if tamed:
        square, restoring = overshoot(model, field, t, h, x, b)
        b = b / jnp.sqrt(jnp.where(restoring & (square > 1), square, 1.0))
    sigma = call(model.diffusion, t, x, m, model.params)
    return x + (h * b + _kick(sigma, dw).reshape(x.shape))
