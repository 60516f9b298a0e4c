"""A law as masses at the nodes of a line, which is how the density engine shows it to an interaction."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_TRAPEZOIDS = np.array([1, 2, 2, 2, 1]) / 8
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 8
"""Over a jump it is at least the error of those trapezoids, and over a cubic it is 0."""
_PROBES, _DENSE_SUM = 8, 2**14
"""A sum over pairs of nodes is compared, at this many nodes, with a sum over this many points."""


def just_past(x: Array, gap: Array) -> Array:
    """A number on the side of x to which `gap` points, so near that only a jump at x tells them apart."""
    return x + jnp.sign(gap) * jnp.maximum(1e-9 * jnp.abs(gap), 1e-15 * jnp.abs(x))


def _across(weights: Array, values: Array) -> Array:
    """The weights, with axes added so that they broadcast along the first axis of the values."""
    return weights.reshape(-1, *[1] * (values.ndim - 1))


class Line(NamedTuple):
    """Increasing nodes. A node's cell reaches halfway to each neighbour, and may have no width."""

    nodes: Float[Array, " n"]
    below: Float[Array, " n"]
    """The distance to the node below, or 0 if there is none."""
    above: Float[Array, " n"]
    inside: Bool[Array, " n"]
    """Whether the node is neither padding, nor on a wall that takes mass out of the density."""
    period: tuple[Array, Array] | None
    """The ends of the interval on which the state wraps round, if it does."""

    @property
    def widths(self) -> Array:
        return (self.below + self.above) / 2

    def wrapped(self, x: Array) -> Array:
        if self.period is None:
            return x
        low, high = self.period
        return x - (high - low) * jnp.floor((x - low) / (high - low))

    def cell_means(self, f: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The mean over each cell of a function that may jump, and a bound on its error.

        `f` takes a point in each cell, and returns an array by cell. Each half of a cell has a trapezoidal
        rule of its own, so a jump at a node does no harm.
        """
        gaps = jnp.stack([-self.below, self.above])
        shares = jnp.abs(gaps) / jnp.where(self.widths > 0, 2 * self.widths, 1)[None]
        points = (
            just_past(self.nodes[None], gaps)[:, None] + gaps[:, None] * (np.arange(5) / 8)[None, :, None]
        )
        values = jax.vmap(jax.vmap(f))(self.wrapped(points))
        means, doubts = (jnp.tensordot(rule, values, (0, 1)) for rule in (_TRAPEZOIDS, _FOURTH_DIFFERENCE))
        shares = shares.reshape(*shares.shape, *[1] * (means.ndim - 2))
        return (shares * means).sum(0), (shares * jnp.abs(doubts)).sum(0)


class LineLaw(NamedTuple):
    """The law at one time."""

    masses: Float[Array, " n"]
    atoms: Bool[Array, " n"]
    """Whether the mass stands exactly on the node, as on a wall that absorbs. If not, it fills the cell."""
    flux: Float[Array, ""]
    """The mass that is absorbed or reset in unit time."""


class Integrand(NamedTuple):
    """A function of the state by node, ready to be summed against a law."""

    at_nodes: Array
    in_cells: Array
    doubts: Array
    """Bounds on the errors of `in_cells`."""

    @classmethod
    def of(cls, f: Callable[[Array], Array], line: Line, rough: bool) -> "Integrand":
        """`f` takes a point in each cell. If it is smooth, its value at the node stands for its mean."""
        at_nodes = f(line.nodes)
        return cls(at_nodes, *(line.cell_means(f) if rough else (at_nodes, jnp.zeros_like(at_nodes))))

    def expectation(self, law: LineLaw) -> tuple[Array, Array, Array]:
        """The expectation, a bound on the error of the cells' means in it, and the mass that it leaves out.

        A mesh reaches past the law's support, where f need not be finite. Such nodes are left out.
        """
        atoms, masses = (_across(one, self.at_nodes) for one in (law.atoms, law.masses))
        values = jnp.where(atoms, self.at_nodes, self.in_cells)
        finite, size = jnp.isfinite(values), jnp.abs(masses)
        doubt = jnp.where(finite & ~atoms, size * self.doubts, 0).sum(0)
        return jnp.where(finite, masses * values, 0).sum(0), doubt, jnp.where(finite, 0, size).sum(0)


class LineOperator(NamedTuple):
    """An interaction on a line."""

    evaluate: Callable[[LineLaw], Array]
    """m; if it depends on the state, by node."""
    aliasing: Callable[[LineLaw], Array] = lambda law: jnp.zeros(())
    """The share of m that is missed because the interaction is narrower than the cells, or not finite."""


def pair_sum(term: Callable[[Array, Array], Array], line: Line, rough: bool) -> LineOperator:
    """m(xᵢ) = Σⱼ term(xᵢ, xⱼ) massⱼ, by a dense matrix. A rough term is averaged over the cell of xⱼ.

    The term may be singular where its two arguments meet.
    """

    def between(targets: Array, sources: Array) -> Array:
        values = jax.vmap(jax.vmap(term, (0, None)), (None, 0))(targets, sources)
        return jnp.where(jnp.isfinite(values), values, 0)

    def spread(count: int) -> tuple[Array, Array]:
        """Midpoints of `count` equal parts of each half cell, and their shares of the cell."""
        gaps = jnp.repeat(jnp.stack([-line.below, line.above]), count, 0)
        places = np.tile(np.arange(count) + 0.5, 2)[:, None] / (2 * count)
        whole = 2 * count * jnp.where(line.widths > 0, line.widths, 1)
        return line.wrapped(line.nodes[None] + gaps * places), jnp.abs(gaps) / whole[None]

    nodes = line.nodes
    matrix = between(nodes, nodes)
    if rough:
        points, shares = spread(4)
        own = jax.vmap(lambda x, ys, ws: jnp.tensordot(ws, between(x[None], ys)[:, 0], 1), (0, 1, 1))
        diagonal = np.diag_indices(len(nodes))
        matrix = line.cell_means(lambda y: between(nodes, y))[0].at[diagonal].set(own(nodes, points, shares))

    def aliasing(law: LineLaw) -> Array:
        probes = jnp.searchsorted(jnp.cumsum(law.masses), (np.arange(_PROBES) + 0.5) / _PROBES)
        points, shares = spread(max(_DENSE_SUM // (2 * len(nodes)), 8))
        defined = jax.vmap(lambda y: jnp.isfinite(term(nodes[probes[_PROBES // 2]], y)).all())(points[0])
        points = jnp.where(law.atoms[None], nodes[None], points)
        terms, masses = between(nodes[probes], points.ravel()), (shares * law.masses[None]).ravel()
        dense, size = (jnp.tensordot(masses, one, 1) for one in (terms, jnp.abs(terms)))
        rows = matrix[:, probes]
        missed = jnp.abs(dense - jnp.tensordot(law.masses, rows, 1))
        # A narrow odd term cancels in both sums. Its size does not, and can be compared if it is finite.
        unseen = jnp.maximum(size - 2 * jnp.tensordot(law.masses, jnp.abs(rows), 1), 0)
        missed += jnp.where(jnp.isfinite(term(nodes[0], nodes[0]))[None], unseen, 0)
        return (
            jnp.max(missed.sum(0) / jnp.maximum(size.sum(0), 1e-300))
            + jnp.where(defined, 0, jnp.abs(law.masses)).sum()
        )

    return LineOperator(lambda law: jnp.tensordot(law.masses, matrix, 1), aliasing)
