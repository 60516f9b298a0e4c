"""What a step misses of the coefficients, measured along the chord of each particle's step.

The coefficients are read at four even nodes of the chord and at four random places. The residual is what the
cubic through the nodes leaves at those places. It is tiny for a smooth coefficient that the step resolves,
and as large as the coefficient for a pulse, a narrow well or an aliased period. The same goes for the
functions whose means make m.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._jax.keys import as_key
from jaxmc._model.coefficients import crowding, integrands, jumps_compete, rates, regime
from jaxmc._model.equation import Equation
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import in_working_precision
from jaxmc._problem import policy
from jaxmc._problem.time_mesh import Rates, cubic_weights, saturated

_PLACES = 4
_SCAN_BATCH = 512
_LARGEST, _SLOWEST = 1e6, 1e4
"""Caps on a move, in widths, and on how much a layer slows a particle. They only keep the sums finite."""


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
    """The error that does not average out: large moves, thin layers, shifts of m and crowded jumps."""
    mean: Float[Array, "*bins entries"]
    variance: Float[Array, "*bins entries"]
    """Over the particles, the mean of h × the residual, and the variance of that mean."""


def _left(values: Float[Array, "8 entries"], places: Array, blur: Array) -> Float[Array, "4 entries"]:
    """The residuals at the places. `values` holds the values at the four nodes, then at the four places."""
    nodes, others = jnp.split(values, [4])
    left = others - (cubic_weights(places)[:, :, None] * nodes[:, None]).sum(0)
    # Rounding leaves this much of any function, and more where it moves x by much of the chord.
    noise = 8 * jnp.finfo(values.dtype).eps * (jnp.abs(nodes).max(0) + blur * jnp.ptp(nodes, axis=0))
    return jnp.where(jnp.isfinite(left) & (jnp.abs(left) > noise[None]), left, 0)


def _in_thin_layers(drift: Float[Array, "8 d"], variance: Float[Array, "8 d"]) -> Float[Array, "4 d"]:
    """The error from places where hb or hσ² is far outside its range at the four nodes.

    A diffusion meets such a layer each time it passes, so the layer does not average out. A barrier acts as
    the exponential of ∫b/σ², and the time spent in a layer goes as 1/σ².
    """
    (pushes, push), (spreads, spread) = (jnp.split(one, [4]) for one in (drift, variance))
    beyond = jnp.maximum(push - pushes.max(0, keepdims=True), pushes.min(0, keepdims=True) - push)
    least, most = spreads.min(0, keepdims=True), spreads.max(0, keepdims=True)
    barrier = jnp.where(beyond > jnp.sqrt(most) + jnp.abs(pushes).max(0, keepdims=True), beyond, 0)
    slow = jnp.where(policy.UNLIKE * spread < least, least**2 / jnp.maximum(spread, least / _SLOWEST), 0)
    return jnp.nan_to_num(barrier + slow + jnp.where(spread > policy.UNLIKE * most, spread, 0), posinf=0)


def _along(
    equation: Equation, widths: Array, chord: Chords, end_m: list[Array], places: Array
) -> tuple[Array, Array, dict[int, Array]]:
    """For one particle: the mean of h × the residuals, their harm, and each integrand's mean residual."""
    t, h, x, move, m, _ = chord
    # Rounding blurs the ends, where a jump may have been placed on purpose. Or a start may be on one.
    blur = jnp.where(move != 0, jnp.abs(x / jnp.where(move != 0, move, 1)), 0).max()
    margin = jnp.clip(32 * jnp.finfo(x.dtype).eps * jnp.maximum(blur, t / h), 2.0**-12, 0.25)

    def at(place: Array) -> tuple[Array, dict[int, Array]]:
        s = margin + (1 - 2 * margin) * place
        between = [a + s * (b - a) for a, b in zip(m, end_m, strict=True)]
        terms = {i: f(x + s * move, equation.params).reshape(-1) for i, f in integrands(equation).items()}
        return h * rates(equation, widths, t + h / 2, x + s * move, between), terms

    values, terms = jax.vmap(at)(jnp.append(jnp.linspace(0, 1, 4), places))
    moves, d = jnp.clip(_left(values, places, blur), -_LARGEST, _LARGEST), len(widths)
    harm = saturated(jnp.abs(moves).max(1))
    if equation.diffusion is not None:
        layers = _in_thin_layers(values[:, :d], values[:, d : 2 * d]).max(1)
        harm = jnp.maximum(harm, jnp.minimum(layers, _LARGEST) * (moves != 0).any(1).astype(float))
    return moves.mean(0), harm.mean(), {i: _left(one, places, blur).mean(0) for i, one in terms.items()}


def _variance_of_mean(values: Float[Array, "n entries"]) -> Array:
    """The variance of the mean, from successive differences, so that a smooth trend is not noise."""
    return jnp.square(jnp.diff(values, axis=0)).mean(0) / (2 * len(values))


def _through_m(equation: Equation, widths: Array, chords: Chords, terms: dict[int, Array]) -> Array:
    """How far the part of the integrands' residuals that the particles share would move them."""
    moved = list(chords.m)
    for i, term in terms.items():
        shared = jnp.square(term.mean(0)) > policy.SURELY**2 * _variance_of_mean(term)
        moved[i] += jnp.where(shared, term.mean(0), 0).reshape(*moved[i].shape[:-1], 1)
    at = jax.vmap(functools.partial(rates, equation, widths, chords.t + chords.h / 2), -1)
    change = chords.h * jnp.abs(at(chords.x, moved) - at(chords.x, chords.m))
    return jnp.clip(jnp.nan_to_num(change), 0, _LARGEST).max(1).mean()


def residuals(
    equation: Equation, widths: Array, chords: Chords, end_m: list[Array], shift: Array
) -> Residuals:
    """The residuals of one step. `shift` is uniform on (0, 1), and places a lattice along the chords."""
    count, counts = len(chords.counts), chords.counts
    lattice = (np.arange(_PLACES)[:, None] * count + np.arange(count)[None]).astype(chords.x.dtype)
    along = jax.vmap(functools.partial(_along, equation, widths), (Chords(None, None, *[-1] * 4), -1, -1))  # type: ignore[arg-type]
    moves, harm, terms = along(chords, end_m, (lattice + shift) / lattice.size)
    moves, terms = jax.tree.map(lambda one: one * counts[:, None], (moves, terms))
    large = (harm * counts).mean() + (_through_m(equation, widths, chords, terms) if terms else 0)
    if jumps_compete(equation):
        keys = as_key(jnp.stack([jnp.arange(count, dtype=jnp.uint32)] * 2, -1))
        crowded = jax.vmap(
            functools.partial(crowding, equation, chords.t + chords.h / 2, chords.h), (-1, -1, 0)
        )
        large += jnp.nan_to_num(crowded(chords.x, chords.m, keys)).mean() * counts.max()
    return Residuals(large, moves.mean(0), _variance_of_mean(moves))


def _scan(
    equation: Equation, widths: Array, t: Array, x: Array, rest: Array, m: list[Array]
) -> tuple[Array, Array]:
    def one(t: Array, x: Array, rest: Array, m: list[Array]) -> Array:
        # What has moved from `rest` has moved for all the particles, and so has changed m.
        change = {
            i: f(x, equation.params) - f(rest, equation.params) for i, f in integrands(equation).items()
        }
        return rates(equation, widths, t, x, [part + change.get(i, 0) for i, part in enumerate(m)])

    def at(t: Array, x: Array) -> tuple[Array, Array]:
        values = jax.vmap(one, (None, -1, -1, -1))(t, x, rest, m)
        return values.reshape(-1), regime(equation, t, x[..., -1], [part[..., -1] for part in m])

    return jax.vmap(at)(t, x)


def scanned_rates(
    problem: ParticleProblem,
    widths: np.ndarray,
    rest: Float[np.ndarray, "d probes"],
    m: list[Array],
    course: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> Rates:
    """The coefficients of a few particles, which saw m at the states `rest`.

    `course(times)` gives t, and by time the components that all particles share, with NaN for the others.
    """
    state = problem.equation.traits.state

    def batch(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t, shared = course(np.resize(times, _SCAN_BATCH))
        x = np.where(np.isnan(shared)[:, :, None], rest, shared[:, :, None]).reshape(_SCAN_BATCH, *state, -1)
        arguments = in_working_precision((widths, t, x, rest.reshape(*state, -1), m))
        values, regimes = problem.compiled("scan", _scan, *arguments, brief=True)(*arguments)
        return np.nan_to_num(values[: len(times)], posinf=0, neginf=0), np.asarray(regimes)[: len(times)]

    def rates_at(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, regimes = zip(
            *map(batch, np.split(times, range(_SCAN_BATCH, len(times), _SCAN_BATCH))), strict=True
        )
        return np.concatenate(values), np.concatenate(regimes)

    return rates_at
