"""Anderson's acceleration of a fixed-point iteration u = F(u)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

_DEPTH = 3
_DEPENDENT = 1e-10
"""An older change is left out if less than this share of its square is independent of the newer ones."""


class Anderson(NamedTuple):
    """The latest images F(u) and weighted residuals F(u) - u, the newest first."""

    images: Float[Array, "depth n"]
    residuals: Float[Array, "depth n"]

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(*jnp.zeros((2, _DEPTH, size)))

    def after(self, image: Array, residual: Array, known: Array) -> tuple[Self, Array]:
        """With one more image after `known` others; and the mixture of the images with the least residual.

        The least-squares problem is solved by Gram and Schmidt's process, from the newest change on. So for
        one unknown this is the secant method, which converges however close F′ is to 1.
        """
        guess, basis = image, list[tuple[Array, Array]]()
        for age in range(_DEPTH):
            change, move = residual - self.residuals[age], image - self.images[age]
            whole = (change * change).sum()
            for unit, its_move in basis:
                share = (change * unit).sum()
                change, move = change - share * unit, move - share * its_move
            rest = (change * change).sum()
            counts = (age < known) & (rest > _DEPENDENT * whole)
            scale = jnp.where(counts, jnp.where(counts, rest, 1) ** -0.5, 0)
            basis.append((scale * change, scale * move))
            guess -= (residual * basis[-1][0]).sum() * basis[-1][1]
        shifted = (
            jnp.concatenate([new[None], old[:-1]]) for new, old in zip((image, residual), self, strict=True)
        )
        return type(self)(*shifted), guess
