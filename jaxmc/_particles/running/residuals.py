"""What a step misses of the coefficients, measured along the chord of each particle's step.

The coefficients are read at four even nodes of the chord and at four random places. The residual is what the
cubic through the nodes leaves at those places. It is tiny for a smooth coefficient that the step resolves,
and as large as the coefficient for a pulse, a narrow well or an aliased period.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._model.coefficients import rates, regime
from jaxmc._model.equation import Equation
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import in_working_precision
from jaxmc._problem.time_mesh import cubic_weights, saturated

_PLACES = 4
_SCAN_BATCH = 512


class Chords(NamedTuple):
    """A step of each particle, before any wall or jump acts. Particles are on the last axis."""

    t: Float[Array, ""]
    h: Float[Array, ""]
    x: Float[Array, "*state n"]
    move: Float[Array, "*state n"]
    m: list[Array]
    counts: Float[Array, " n"]
    """1 if the particle moves and stays within the walls, or else 0."""


class Residuals(NamedTuple):
    """Sums over some steps, in widths of the law."""

    large: Float[Array, "*bins"]
    """The harm from moves that are too large to count as perturbations."""
    mean: Float[Array, "*bins entries"]
    variance: Float[Array, "*bins entries"]
    """Over the particles, the mean of h × the residual, and the variance of that mean."""


def residuals(
    equation: Equation, widths: Array, chords: Chords, end_m: list[Array], shift: Array
) -> Residuals:
    """The residuals of one step. `shift` is uniform on (0, 1), and places a lattice along the chords."""
    count, eps = len(chords.counts), np.finfo(chords.x.dtype).eps
    lattice = (np.arange(_PLACES)[:, None] * count + np.arange(count)[None]).astype(chords.x.dtype)

    def one(x: Array, move: Array, m: list[Array], end_m: list[Array], places: Array) -> Array:
        # Rounding blurs the ends, where a jump may have been placed on purpose. Or a start may be on one.
        blur = jnp.where(move != 0, jnp.abs(x / jnp.where(move != 0, move, 1)), 0).max()
        margin = jnp.clip(32 * eps * jnp.maximum(blur, chords.t / chords.h), 2.0**-12, 0.25)

        def at(place: Array) -> Array:
            s = margin + (1 - 2 * margin) * place
            between = [a + s * (b - a) for a, b in zip(m, end_m, strict=True)]
            return rates(equation, widths, chords.t + chords.h / 2, x + s * move, between)

        nodes, others = jnp.split(jax.vmap(at)(jnp.append(jnp.linspace(0, 1, 4), places)), [4])
        left = others - (cubic_weights(places)[:, :, None] * nodes[:, None]).sum(0)
        # Rounding leaves this much of any coefficient, and more where it moves x by much of the chord.
        noise = 8 * eps * (jnp.abs(nodes).max(0) + blur * jnp.ptp(nodes, axis=0))
        return chords.h * jnp.where(jnp.isfinite(left) & (jnp.abs(left) > noise[None]), left, 0)

    moves = jax.vmap(one, -1)(chords.x, chords.move, chords.m, end_m, (lattice + shift) / lattice.size)
    moves = jnp.clip(moves, -1e6, 1e6) * chords.counts[:, None, None]
    each = moves.mean(1)
    return Residuals(saturated(jnp.abs(moves).max(-1)).mean(), each.mean(0), each.var(0) / count)


def _scan(equation: Equation, widths: Array, t: Array, x: Array, m: list[Array]) -> tuple[Array, Array]:
    def at(t: Array, x: Array) -> tuple[Array, Array]:
        values = jax.vmap(functools.partial(rates, equation, widths, t), -1)(x, m)
        return values.reshape(-1), regime(equation, t, x[..., -1], [one[..., -1] for one in m])

    return jax.vmap(at)(t, x)


def scanned_rates(
    problem: ParticleProblem, widths: np.ndarray, states: Callable[[np.ndarray], np.ndarray], m: list[Array]
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """The `Rates` of a few particles that see m. `states(times)` is by time, component and particle."""

    def batch(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.resize(times, _SCAN_BATCH)
        x = states(padded).reshape(_SCAN_BATCH, *problem.equation.traits.state, -1)
        arguments = in_working_precision((widths, padded, x, m))
        values, regimes = problem.compiled("scan", _scan, *arguments, brief=True)(*arguments)
        return np.nan_to_num(values[: len(times)], posinf=0, neginf=0), np.asarray(regimes)[: len(times)]

    def rates_at(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, regimes = zip(
            *map(batch, np.split(times, range(_SCAN_BATCH, len(times), _SCAN_BATCH))), strict=True
        )
        return np.concatenate(values), np.concatenate(regimes)

    return rates_at
