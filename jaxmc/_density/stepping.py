"""The Fokker-Planck equation in time, and what is recorded after each step.

The step is the two-stage, L-stable SDIRK method of order two (Alexander, 1977). Each stage is implicit in
the mean field too, so that neither a stiff drift nor a stiff feedback limits its length.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxmc._density.anderson import Anderson
from jaxmc._density.chain import Chain, Lattice, Rates, coefficients, varying
from jaxmc._jax.keys import mix
from jaxmc._jax.tracing.function import Function
from jaxmc._model.coefficients import can_hide_structure, regime
from jaxmc._model.equation import Equation
from jaxmc._model.interactions.line import Integrand, LineLaw, just_past
from jaxmc._problem import policy

GAMMA = 1 - math.sqrt(0.5)
_MOST_ITERATIONS = 40
_ROUNDING = 1e-14
"""As a share of the mass, or of m. No iteration can bring a change far below it."""
_TINY = 1e-100
_NUDGE = 1e-7
"""The share of the deviation by which a statistic is differenced."""
_CHORD = 64
"""The intervals along a step at which the coefficients are checked."""


class State(NamedTuple):
    """What one step hands to the next."""

    law: LineLaw
    lost: Float[Array, "2"]
    """The mass that would so far have left through each end where the mesh is cut off."""


class Record(NamedTuple):
    """Of one step."""

    masses: Float[Array, " n"]
    atoms: Bool[Array, " n"]
    m: list[Array]
    answer: Float[Array, " entries"]
    doubts: Float[Array, "2 entries"]
    """Bounds on the answer's errors from the means over cells, and from mass that is lost or undefined."""
    deviation: Float[Array, " entries"]
    """The observable's standard deviation, or what it does to the statistic."""
    stray: Float[Array, ""]
    """The mass at nodes where a coefficient is NaN."""
    residual: Float[Array, ""]
    """The mass that the iteration was still moving when it was given up, or else 0."""
    strengths: Float[Array, " interactions"]
    """The mean size of each m."""
    unseen: Float[Array, "2"]
    """The parts of ∫b dt and ∫D dt that lie between the times at which the step reads them."""


class _Stage(NamedTuple):
    """A solution of a stage's equation, with its own mean field."""

    law: LineLaw
    m: list[Array]
    rates: Rates
    residual: Float[Array, ""]
    """The mass that the last iteration moved, or 0 once the iteration has converged."""


def _stage(chain: Chain, t: Array, h: Array, right: Array, start: _Stage) -> _Stage:
    """Solve p = (I - hQ(t, m))⁻¹ right together with m = m(p), by iterating on m."""

    def solved(m: list[Array]) -> _Stage:
        rates = chain.rates(t, m)
        masses = chain.resolvent(rates, h, right)
        law = LineLaw(masses, rates.still, chain.flux(rates, masses))
        return _Stage(law, chain.mean_field(law), rates, jnp.zeros(()))

    if not chain.operators:
        return solved([])
    first, unravel = ravel_pytree(start.m)
    # A residual counts in units of that m's size, and at a node by the mass there.
    roots = jnp.sqrt(jnp.abs(start.law.masses))
    shares = [
        jnp.ones_like(one) if axis is None else jax.vmap(jnp.multiply)(roots, jnp.ones_like(one))
        for one, axis in zip(start.m, chain.axes, strict=True)
    ]
    sizes = [jnp.abs(share * one).max() for share, one in zip(shares, start.m, strict=True)]
    weights = ravel_pytree(
        [share / jnp.where(size > _TINY, size, 1) for share, size in zip(shares, sizes, strict=True)]
    )[0]

    def iterate(carry: tuple[Array, Array, Anderson, _Stage]) -> tuple[Array, Array, Anderson, _Stage]:
        count, guess, history, last = carry
        new = solved(unravel(guess))
        image = ravel_pytree(new.m)[0]
        residual = jnp.nan_to_num(weights * (image - guess))
        moved, change = (jnp.abs(new.law.masses - one.law.masses).sum() for one in (last, start))
        close = (count > 0) & (moved <= policy.ITERATION_RESIDUAL * change + _ROUNDING)
        done = close | (jnp.abs(residual) <= _ROUNDING * jnp.abs(weights * image)).all()
        history, guess = history.after(image, residual, count)
        return count + 1, guess, history, new._replace(residual=jnp.where(done, 0, moved + _TINY))

    return jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_ITERATIONS) & (carry[3].residual > 0),
        iterate,
        (jnp.zeros((), jnp.int32), first, Anderson.empty(len(first)), start._replace(residual=jnp.ones(()))),
    )[3]


def _step(chain: Chain, law: LineLaw, m: list[Array], start: Array, end: Array) -> _Stage:
    """p₁ = p + γh Q p₁, then p₂ = p + (1 - γ)h Q p₁ + γh Q p₂. A jump at `end` belongs to the next step."""
    h = end - start

    def stage(last: _Stage, t: Array) -> tuple[_Stage, None]:
        right = law.masses + (1 / GAMMA - 1) * (last.law.masses - law.masses)
        solved = _stage(chain, t, GAMMA * h, right, last)
        return solved._replace(residual=solved.residual + last.residual), None

    idle = Rates(0 * law.masses, 0 * law.masses, jnp.zeros(2), law.atoms)
    times = jnp.stack([start + GAMMA * h, just_past(end, -h)])
    return jax.lax.scan(stage, _Stage(law, m, idle, jnp.zeros(())), times)[0]


def _observed(chain: Chain, t: Array, m: list[Array]) -> Integrand:
    equation, observable = chain.equation, chain.equation.observable
    each = jax.vmap(
        lambda x, m: observable(t, x.reshape(equation.traits.state), m, equation.params), (0, chain.axes)
    )
    rough = observable.rough(*varying(equation))
    return Integrand.of(
        lambda x: each(x, chain.between_nodes(m, x) if rough else m), chain.lattice.line, rough
    )


def _answer(chain: Chain, observed: Integrand, state: State) -> tuple[Array, Array, Array]:
    """The answer, its doubts and its deviation. Lost mass counts at the observable's size, or at 1."""
    mean, doubt, undefined = observed.expectation(state.law)
    squares = observed._replace(
        at_nodes=(observed.at_nodes - mean[None]) ** 2, in_cells=(observed.in_cells - mean[None]) ** 2
    )
    deviation = jnp.sqrt(jnp.abs(squares.expectation(state.law)[0]))
    sizes = jnp.nan_to_num(jnp.abs(observed.at_nodes[chain.lattice.ends] - mean[None]), nan=1.0)
    lost = jnp.minimum(jnp.abs(state.lost), 1) @ jnp.maximum(sizes, 1)
    # Nothing bounds a function where it is not finite. The root is negligible only if the mass there is.
    doubts = jnp.stack([doubt, lost + jnp.sqrt(undefined)])
    mean = jnp.where(undefined > policy.UNRESOLVED_SHARE, jnp.nan, mean)
    if (statistic := chain.equation.statistic) is None:
        return mean, doubts, deviation
    nudges = jax.vmap(jnp.diag)(jnp.concatenate([doubts, _NUDGE * deviation[None]]))
    changes = jnp.abs(
        jax.vmap(jax.vmap(statistic))(mean[None, None] + nudges) - statistic(mean)[None, None]
    ).sum(1)
    return statistic(mean), changes[:2], changes[2] / _NUDGE


def _strengths(chain: Chain, masses: Array, m: list[Array]) -> Array:
    pairs = zip(map(jnp.abs, m), chain.axes, strict=True)
    return jnp.array(
        [(one if axis is None else jnp.tensordot(masses, one, 1)).max() for one, axis in pairs], float
    )


def _unseen(chain: Chain, masses: Array, times: Array, before: list[Array], after: list[Array]) -> Array:
    """The gap between Simpson's rule on 3 points and on many, along the chord of (t, m) at three states.

    It is of fifth order in a step that resolves the coefficients, and is the whole of a pulse that it misses.
    """
    equation, (start, end) = chain.equation, times
    if not (equation.traits.uses_time or equation.interactions):
        return jnp.zeros(2)
    weights = np.array([1, *[4, 2] * (_CHORD // 2 - 1), 4, 1]) / (3 * _CHORD)
    weights[:: _CHORD // 2] -= np.array([1, 4, 1]) / 6
    first, last = just_past(start, end - start), just_past(end, start - end)

    def gap(node: Array) -> Array:
        def at(share: Array) -> Array:
            m = [
                a + share * (b - a) if axis is None else a[node] + share * (b[node] - a[node])
                for a, b, axis in zip(before, after, chain.axes, strict=True)
            ]
            return coefficients(equation, first + share * (last - first), chain.lattice.line.nodes[node], m)

        values = jax.vmap(at)(jnp.linspace(0, 1, _CHORD + 1))
        return jnp.maximum(jnp.abs(weights @ values) - _ROUNDING * jnp.abs(values).max(0), 0)

    nodes = (jnp.cumsum(masses)[None] < np.array([[0.15], [0.5], [0.85]])).sum(1)
    return (end - start) * jnp.nan_to_num(jax.vmap(gap)(nodes), posinf=0.0).mean(0)


def advance(
    equation: Equation, lattice: Lattice, state: State, times: Array, count: Array
) -> tuple[State, Record, Array]:
    """The state after `count` steps through `times`, their records, and the mean field's aliasing.

    A step of no length records the initial law as it is given.
    """
    chain = Chain(equation, lattice)
    m = chain.mean_field(state.law)
    changes = any(map(equation.observable.reads, ("t", "m")))
    fixed = None if changes else _observed(chain, times[0], m)

    def step(span: Array, old: State, before: list[Array]) -> tuple[State, Record]:
        start, end = span
        solved = _step(chain, old.law, before, start, end)
        law, m, rates, residual = solved
        law = law._replace(atoms=jnp.where(end > start, law.atoms, old.law.atoms))
        new = State(law, old.lost + (end - start) * rates.outwards * jnp.abs(law.masses[lattice.ends]))
        return new, Record(
            law.masses,
            law.atoms,
            m,
            *_answer(chain, _observed(chain, end, m) if fixed is None else fixed, new),
            stray=jnp.where(rates.undefined, jnp.abs(law.masses), 0).sum(),
            residual=residual,
            strengths=_strengths(chain, law.masses, m),
            unseen=_unseen(chain, law.masses, span, before, m),
        )

    def body(k: Array, carry: tuple[State, list[Array], Record]) -> tuple[State, list[Array], Record]:
        state, m, records = carry
        state, record = step(jax.lax.dynamic_slice_in_dim(times, k, 2), state, m)
        return state, record.m, jax.tree.map(lambda stack, one: stack.at[k].set(one), records, record)

    entries = equation.traits.answer.size
    shapes = (entries,), (2, entries), (entries,), (), (), (len(m),), (2,)
    blank = Record(state.law.masses, state.law.atoms, m, *map(jnp.zeros, shapes))
    records = jax.tree.map(lambda one: jnp.zeros((len(times) - 1, *one.shape), one.dtype), blank)
    state, _, records = jax.lax.fori_loop(0, count, body, (state, m, records))
    return state, records, jnp.max(jnp.array([0.0, *(one.aliasing(state.law) for one in chain.operators)]))


def linearised(equation: Equation, lattice: Lattice, law: LineLaw, t: Array) -> tuple[Array, Array]:
    """The Jacobian of (Q p, the flux's residual) in (p, the flux); and where p would go if m stood still."""
    chain = Chain(equation, lattice)

    def residuals(unknowns: Array) -> Array:
        masses, flux = unknowns[:-1], unknowns[-1]
        rates = chain.rates(t, chain.mean_field(LineLaw(masses, law.atoms, flux)))
        return jnp.append(chain.velocity(rates, masses), chain.flux(rates, masses) - flux)

    limit = chain.resolvent(chain.rates(t, chain.mean_field(law)), jnp.asarray(1e100), law.masses)
    # Without feedback no mode grows, and the Jacobian is not needed.
    unknowns = jnp.append(law.masses, law.flux)
    return jax.jacfwd(residuals)(unknowns) if chain.operators else jnp.zeros((0, 0)), limit


def _integrands(equation: Equation) -> list[Function]:
    return [one.integrand for one in equation.interactions if one.integrand is not None]


def has_hidden_structure(equation: Equation) -> bool:
    """Whether a profile could do something between two nodes. A polynomial can only vanish, as noise."""
    averaged = [equation.observable, *_integrands(equation)]
    vanishes = equation.diffusion is not None and equation.diffusion.reads("x")
    return vanishes or can_hide_structure(equation) or not all(one.is_polynomial for one in averaged)


def profiles(equation: Equation, t: Array, x: Array, m: list[Array]) -> Float[Array, "points columns"]:
    """What a mesh must resolve, at each point: b, |σ|, the observable and what the interactions average.

    The last column is their regime, a number that changes wherever one of them switches.
    """

    def at(t: Array, x: Array, m: list[Array]) -> Array:
        (drift, diffusivity), state = coefficients(equation, t, x, m), x.reshape(equation.traits.state)
        calls = [(equation.observable, (t, state, m)), *((one, (state,)) for one in _integrands(equation))]
        total = regime(equation, t, state, m)
        for function, arguments in calls:
            total = mix(total + function.regime(*arguments, equation.params))
        averaged = (function(*arguments, equation.params).ravel() for function, arguments in calls)
        return jnp.concatenate(
            [jnp.stack([drift, jnp.sqrt(2 * diffusivity)]), *averaged, total.astype(float)[None]]
        )

    return jax.vmap(at)(t, x, m)
