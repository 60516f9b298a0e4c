"""The Fokker-Planck equation in space: the forward equation of a Markov chain on the nodes.

The chain steps to a neighbouring node, at rates that give it the drift and the variance of the diffusion
(Kushner and Dupuis, Numerical Methods for Stochastic Control Problems in Continuous Time). So mass is
conserved, no rate is negative, and the transposed operator is the backward equation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmc._model.equation import Equation
from jaxmc._model.interactions.line import Line, LineLaw

_HUGE = 1e100
"""An infinite coefficient counts as this, so that products of a few of them do not overflow."""


class Lattice(NamedTuple):
    """A mesh in a compiled program. Its arrays are padded, so that one program serves many meshes."""

    line: Line
    ends: Int[Array, "2"]
    """The first and the last node. Mass stops at one that is not inside the line, and else is reflected."""
    counted: Bool[Array, "2"]
    """Whether what reaches that end counts in the flux."""
    cut: Bool[Array, "2"]
    """Whether the end is no wall, but only where the mesh is cut off."""
    landings: Float[Array, "2 n"] | None
    """Where the mass that stops at each end goes on from. None if no end gives mass back."""


class Rates(NamedTuple):
    """Of the steps from each node to its neighbours."""

    down: Float[Array, " n"]
    up: Float[Array, " n"]
    outwards: Float[Array, "2"]
    """At which mass would leave through each end, if the mesh were not cut off there."""
    undefined: Bool[Array, " n"]
    """Whether a coefficient is NaN at the node. Mass that comes there stays."""

    @property
    def still(self) -> Array:
        return self.down + self.up == 0


def _bernoulli(z: Array) -> Array:
    """z / (eᶻ - 1), for z ≥ 0."""
    safe = jnp.clip(z, 1e-5, 700)
    return jnp.where(z < 1e-5, 1 - z / 2 + z * z / 12, jnp.where(z < 700, safe / jnp.expm1(safe), 0))


def fitted_rates(drift: Array, diffusivity: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """The rates down and up, for a drift b, D = σ²/2 and the distances to the two neighbours.

    With h the distance ahead, where the drift points, and k that behind, the rate against the drift is
    2D B(|b|h/D) / k(h + k), where B(z) = z/(eᶻ - 1). This is the exponential fitting of Il'in and of
    Scharfetter and Gummel: central differences as z falls to 0, and upwind ones as the noise vanishes.
    The other rate makes the mean velocity exactly b, so the mesh adds no drift of its own.
    """
    rises, speed = drift >= 0, jnp.where(drift >= 0, drift, -drift)
    ahead, behind = jnp.where(rises, above, below), jnp.where(rises, below, above)
    peclet = speed * ahead / jnp.maximum(diffusivity, 1 / _HUGE)
    against = 2 * diffusivity * _bernoulli(peclet) / (behind * (ahead + behind))
    along = (speed + against * behind) / ahead
    return jnp.where(rises, against, along), jnp.where(rises, along, against)


def coefficients(equation: Equation, t: Array, x: Array, m: list[Array]) -> Float[Array, "2"]:
    """b and D = σ²/2 at one state."""
    arguments = (t, x.reshape(equation.traits.state), m, equation.params)
    variance = 0.0 if equation.diffusion is None else jnp.square(equation.diffusion(*arguments)).sum()
    return jnp.stack([equation.drift(*arguments).reshape(()), variance / 2])


def varying(equation: Equation) -> tuple[str, ...]:
    """The arguments of a coefficient that differ from node to node."""
    return ("x", "m") if any(one.pointwise for one in equation.interactions) else ("x",)


class Chain:
    """An equation on a lattice."""

    def __init__(self, equation: Equation, lattice: Lattice) -> None:
        self.equation, self.lattice = equation, lattice
        self.operators = [one.on_line(lattice.line, equation.params) for one in equation.interactions]
        self.axes = [0 if one.pointwise else None for one in equation.interactions]
        """Along which each m runs over the nodes."""
        self._ends = jnp.arange(len(lattice.line.nodes), dtype=jnp.int32)[None] == lattice.ends[:, None]

    def mean_field(self, law: LineLaw) -> list[Array]:
        return [one.evaluate(law) for one in self.operators]

    def between_nodes(self, m: list[Array], x: Array) -> list[Array]:
        """m at a point in each cell, where it is linear towards the nearest neighbour."""
        nodes, below, above, *_ = self.lattice.line
        gap = jnp.where(x < nodes, below, above)
        share = jnp.minimum(jnp.abs(x - nodes) / jnp.where(gap > 0, gap, 1), 0.5)
        neighbour = jnp.arange(len(x)) + jnp.where(x < nodes, -1, 1)

        def moved(values: Array) -> Array:
            return jax.vmap(lambda own, other, s: own + s * (other - own))(values, values[neighbour], share)

        return [one if axis is None else moved(one) for one, axis in zip(m, self.axes, strict=True)]

    def _coefficients(self, t: Array, m: list[Array]) -> tuple[Array, Array]:
        """By node. Where they may jump, the means of 1/D and b/D over the cell keep the second order."""
        equation, line = self.equation, self.lattice.line
        each = jax.vmap(lambda x, m: coefficients(equation, t, x, m), (0, self.axes), 1)
        drift, diffusivity = each(line.nodes, m)
        if not any(one and one.jumps(*varying(equation)) for one in (equation.drift, equation.diffusion)):
            return drift, diffusivity

        def ratios(x: Array) -> Array:
            b, d = each(x, self.between_nodes(m, x))
            return jnp.stack([b, jnp.ones_like(b)], 1) / d[:, None]

        pull, resistance = line.cell_means(ratios)[0].T
        noisy = (diffusivity > 0) & jnp.isfinite(pull) & (resistance > 0) & (resistance < _HUGE)
        return jnp.where(noisy, pull / resistance, drift), jnp.where(noisy, 1 / resistance, diffusivity)

    def rates(self, t: Array, m: list[Array]) -> Rates:
        """An end that reflects has a mirror image of its neighbour, and sends back what diffuses there."""
        lattice, (first, last) = self.lattice, self._ends
        drift, diffusivity = (jnp.clip(one, -_HUGE, _HUGE) for one in self._coefficients(t, m))
        _, below, above, free, _ = lattice.line
        undefined = free & (jnp.isnan(drift) | jnp.isnan(diffusivity))
        drift, diffusivity = (jnp.where(free & ~undefined, one, 0) for one in (drift, diffusivity))
        mirrored = jnp.where(free, below + above, 1)
        down, up = fitted_rates(drift, diffusivity, *(jnp.where(h > 0, h, mirrored) for h in (below, above)))
        outwards = jnp.where(lattice.cut, jnp.stack([down[lattice.ends[0]], up[lattice.ends[1]]]), 0)
        returned = jnp.minimum(down, up)
        down, up = down + jnp.where(last, returned, 0), up + jnp.where(first, returned, 0)
        return Rates(jnp.where(first, 0, down), jnp.where(last, 0, up), outwards, undefined)

    def _arrivals(self, rates: Rates, masses: Array) -> Float[Array, "2"]:
        """The mass that steps to each end in unit time."""
        second, before_last = self.lattice.ends[0] + 1, self.lattice.ends[1] - 1
        return jnp.stack([(rates.down * masses)[second], (rates.up * masses)[before_last]])

    def flux(self, rates: Rates, masses: Array) -> Array:
        return jnp.where(self.lattice.counted, self._arrivals(rates, masses), 0).sum()

    def velocity(self, rates: Rates, masses: Array) -> Array:
        """Q p, the right-hand side of the forward equation."""
        falling, rising = rates.down * masses, rates.up * masses
        change = jnp.roll(falling, -1) + jnp.roll(rising, 1) - falling - rising
        if (landings := self.lattice.landings) is None:
            return change
        return change + self._arrivals(rates, masses) @ (landings - self._returning)

    @property
    def _returning(self) -> Float[Array, "2 n"]:
        """1 at each end that gives mass back."""
        assert self.lattice.landings is not None
        return jnp.where(self._ends, self.lattice.landings.sum(1, keepdims=True), 0)

    def resolvent(self, rates: Rates, h: Array, masses: Array) -> Array:
        """(I - hQ)⁻¹ p. The mass that two ends give back is a correction of rank two."""
        down, up = h * rates.down, h * rates.up
        if (landings := self.lattice.landings) is None:
            return _tridiagonal(down, up, masses[:, None])[:, 0]
        solved = _tridiagonal(down, up, jnp.concatenate([masses[None], landings]).T)
        (low, _, high_to_low), (high, low_to_high, _) = self._returning @ solved
        solved *= 1 - self._returning.sum(0)[:, None]
        # The chances that mass which lands does not reach an end again, taken as sums to avoid cancellation.
        low_stays, high_stays = solved[:, 1:].sum(0) + (1 - landings.sum(1))
        determinant = low_stays * high_stays + low_stays * high_to_low + high_stays * low_to_high
        from_low = ((high_stays + high_to_low) * low + high_to_low * high) / determinant
        from_high = ((low_stays + low_to_high) * high + low_to_high * low) / determinant
        return solved[:, 0] + from_low * solved[:, 1] + from_high * solved[:, 2]


def _tridiagonal(down: Array, up: Array, right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Solve (1 + downᵢ + upᵢ) yᵢ - upᵢ₋₁ yᵢ₋₁ - downᵢ₊₁ yᵢ₊₁ = rightᵢ.

    The elimination has no subtraction, like that of Grassmann, Taksar and Heyman (1985). So it conserves
    mass and keeps the digits of a far tail for steps of any length, where LAPACK's would lose the 1.
    """

    def eliminate(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        (kept, inflow), (down, up, right) = carry, row
        excess = 1 + down * kept
        inverse = 1 / (excess + up)
        part = (right + inflow) * inverse
        return (excess * inverse, part * up), (inverse, part)

    def substitute(inflow: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        down, inverse, part = row
        solved = part + inflow * inverse
        return solved * down, solved

    nothing = jnp.zeros(right.shape[1])
    _, (inverses, parts) = jax.lax.scan(eliminate, (jnp.ones(()), nothing), (down, up, right))
    return jax.lax.scan(substitute, nothing, (down, inverses, parts), reverse=True)[1]
