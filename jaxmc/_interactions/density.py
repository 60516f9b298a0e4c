"""Interaction through the law's density."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._interactions.base import Setting, Singularity
from jaxmc._interactions.local import Local, Mesh, Ring, unblurring
from jaxmc._tracing.tracer import Tracer
from jaxmc._tracing.values import chosen_component


def _hat_below(offset: Array) -> Array:
    """The share of a node's linear weight that lies below a place, given in cells from the node."""
    offset = jnp.clip(offset, -1, 1)
    return 0.5 + offset - offset * jnp.abs(offset) / 2


@dataclasses.dataclass(frozen=True)
class Density(Local):
    """m = the law's density at x, for a scalar state or for one `component` of a vector.

    It is the mass near x over the length that holds it, on nodes that follow the law and thin out in its
    tails. It is never negative, it is right up to a wall, and it leaves out what a wall has absorbed.

    `solve` chooses the nodes' spacing, and its bias is in the error as "grid". A law that keeps an atom has
    no density, and is reported. From a point start the density falls as 1/√t, and so the bias of the
    time step falls only as its square root: a narrow `Normal` is far cheaper.
    """

    component: int | None = None

    singularity = Singularity(
        "grid",
        "The law has no density that a grid can resolve: by t = {t:.3g}, {share:.0%} of the mass is at one "
        "point, however fine the cells. Density needs a law without atoms. Add noise to that component, "
        "spread out initial, or weaken whatever draws the particles together.",
    )

    def frozen(self, tracer: Tracer) -> Self:
        return self.replace(component=chosen_component(self.component, tracer.state, "Density"))

    @property
    def components(self) -> tuple[int, ...]:
        return (self.component or 0,)

    def carried(self, states: Array, masses: Array, setting: Setting) -> Array:
        (x,) = self.point(states, setting)
        for low, high in setting.walls[self.component or 0]:
            masses = jnp.where((x > low) & (x < high), masses, 0)
        return masses

    def table(self, deposits: Array, mesh: Mesh, t: Array) -> Array:
        (i,) = self.components
        if isinstance(axis := mesh.line(i), Ring):
            deposits, lengths = axis.closed(deposits), jnp.full(mesh.cells, axis.step)
        else:
            nodes = jnp.arange(mesh.cells, dtype=float)
            lengths = axis.scale * jnp.cosh((nodes - (mesh.cells - 1) / 2) * axis.step) * axis.step
            lengths *= 1 + axis.step**2 / 12
            for low, high in mesh.setting.walls[i]:
                lengths *= _hat_below(axis.place(high) - nodes) - _hat_below(axis.place(low) - nodes)
        plain, lengths = mesh.setting.hardware.stored(
            (deposits / jnp.where(lengths > 0, lengths, jnp.inf), lengths)
        )
        density = jnp.maximum(plain + unblurring(plain, lengths), jnp.maximum(plain / 2, 0))
        # The density of a point start would grow without bound as the cells shrink, and spoil the first step.
        density = jnp.where(t > 0, density, jnp.minimum(density, 1 / mesh.frame.scale[i]))
        return axis.opened(density) if isinstance(axis, Ring) else density

    def concentration(self, deposits: Array, mesh: Mesh) -> Array:
        return (deposits[1:] + deposits[:-1]).max()
