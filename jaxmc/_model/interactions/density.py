"""Interaction through the law's density."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._jax.tracing.values import chosen_component
from jaxmc._model.interactions.base import Setting, Singularity
from jaxmc._model.interactions.grid import Axis
from jaxmc._model.interactions.line import Line, LineLaw, LineOperator
from jaxmc._model.interactions.local import Local, Mesh, Ring, sharpening


def _lengths(axis: Axis, walls: tuple[tuple[Array, Array], ...]) -> Array:
    """The integral of each node's linear weight between the walls."""
    nodes = jnp.arange(axis.cells, dtype=float)
    low, high = -jnp.ones(axis.cells), jnp.ones(axis.cells)
    for ends in walls:
        low, high = [jnp.clip(axis.place(end) - nodes, low, high) for end in ends]
    share = (high - high * jnp.abs(high) / 2) - (low - low * jnp.abs(low) / 2)
    # A weight that a wall cuts lies to one side of its node, where the cells have another width.
    moment = (high**2 / 2 - jnp.abs(high) ** 3 / 3) - (low**2 / 2 - jnp.abs(low) ** 3 / 3)
    u, step = (nodes - (axis.cells - 1) / 2) * axis.step, axis.step
    return axis.scale * step * (jnp.cosh(u) * share * (1 + step**2 / 12) + jnp.sinh(u) * step * moment)


@dataclasses.dataclass(frozen=True)
class Density(Local):
    """m = the law's density at x, for a scalar state or for one `component` of a vector.

    It is the mass near x over the length that holds it, on nodes that follow the law and thin out in its
    tails. It is never negative, it is right up to a wall, and it leaves out what a wall has absorbed.

    `solve` chooses the nodes' spacing, and its bias is in the error as "grid". A law that keeps an atom has
    no density, and is reported. From a point or a narrow start the density falls as 1/√t, so `solve`
    makes the first steps shorter.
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
            lengths = _lengths(axis, mesh.setting.walls[i])
        plain, lengths = mesh.setting.hardware.barrier(
            (deposits / jnp.where(lengths > 0, lengths, jnp.inf), lengths)
        )
        density = jnp.maximum(plain + sharpening(plain, lengths), jnp.maximum(plain / 2, 0))
        # The density of a point start would grow without bound as the cells shrink, and spoil the first step.
        density = jnp.where(t > 0, density, jnp.minimum(density, 1 / mesh.frame.scale[i]))
        return axis.opened(density) if isinstance(axis, Ring) else density

    def concentration(self, deposits: Array, mesh: Mesh) -> Array:
        return (deposits[1:] + deposits[:-1]).max()

    def on_line(self, line: Line, params: list[Array]) -> LineOperator:
        def density(law: LineLaw) -> Array:
            return jnp.where(
                line.inside, jnp.maximum(law.masses, 0) / jnp.where(line.inside, line.widths, 1), 0
            )

        return LineOperator(density)
