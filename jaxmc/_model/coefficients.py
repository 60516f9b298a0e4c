"""All of an equation's coefficients at one point, for the checks that the steps resolve them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc._jax.keys import as_key, mix
from jaxmc._jax.tracing.function import Function, functions_in
from jaxmc._model.equation import Equation
from jaxmc._model.events.base import Move


def _functions(equation: Equation) -> list[Function]:
    """Those that move a particle. Each takes (t, x, m, p), perhaps after a key."""
    found = functions_in((equation.drift, equation.diffusion, equation.common_diffusion, equation.events))
    return [one for one in found if "t" in one.names]


def _any_key() -> Array:
    return as_key(jnp.zeros(2, jnp.uint32))


def integrands(equation: Equation) -> dict[int, Function]:
    """By interaction, the functions f in m = E f(Y) that could hide something from a step."""
    found = ((i, one.integrand) for i, one in enumerate(equation.interactions) if not one.pointwise)
    return {i: f for i, f in found if f is not None and not f.is_polynomial}


def jumps_compete(equation: Equation) -> bool:
    """Whether there are several kinds of jump, and one may change the rate of another."""
    rates = [one for one in functions_in(equation.events) if one.names[0] == "t"]
    return len(rates) > 1 and any(one.reads("x") for one in rates)


def can_hide_structure(equation: Equation) -> bool:
    """Whether anything could happen unseen between the ends of a step. It cannot in a polynomial."""
    varying = (one for one in _functions(equation) if any(map(one.reads, "txm")))
    return (
        not all(one.is_polynomial for one in varying) or bool(integrands(equation)) or jumps_compete(equation)
    )


def _at_rest(equation: Equation, t: Array, x: Array, m: list[Array]) -> Move:
    """A step of unit length in which nothing moves."""
    one, still = jnp.ones((), float), jnp.zeros_like
    return Move(t, one, m, equation.params, x, x, x, still(x), still(x), still, still, 0 * one)


def crowding(equation: Equation, t: Array, h: Array, x: Array, m: list[Array], key: Array) -> Array:
    """The chance that a step finds a particle, or a jump puts it, where the next jump is due within a step.

    A step takes jumps in the order in which they were listed, and not in that of their clocks. So it would
    pick the wrong one, or spend no time in that state.
    """

    def counts(x: Array) -> list[Array]:
        return [h * event.expected_count(_at_rest(equation, t, x, m)) for event in equation.events]

    def crowded(x: Array) -> Array:
        return jnp.asarray(sum(counts(x)) > 0.5, float)

    moves = (event.displacement(_at_rest(equation, t, x, m), key) for event in equation.events)
    pairs = zip(counts(x), moves, strict=True)
    return crowded(x) + sum(jnp.minimum(count, 1) * crowded(x + by) for count, by in pairs if by is not None)


def rates(equation: Equation, widths: Float[Array, " d"], t: Array, x: Array, m: list[Array]) -> Array:
    """The drift, the variance of the noise, and the rates and sizes of jumps, as one vector in that order.

    Lengths are in `widths`, those of the law. So each entry times a duration is a pure number, which says how
    much that coefficient changes the law in that time.
    """
    p, found = equation.params, []
    found.append(jnp.broadcast_to(equation.drift(t, x, m, p), x.shape).reshape(-1) / widths)
    for noise in (one(t, x, m, p) for one in (equation.diffusion, equation.common_diffusion) if one):
        if noise.ndim < 2:
            found.append(jnp.square(jnp.broadcast_to(noise, widths.shape) / widths))
        else:
            # The variance of the components' sum shows their correlations.
            rows = noise / widths[:, None]
            found += [jnp.square(rows).sum(1), jnp.square(rows.mean(0)).sum()[None]]
    for event in equation.events:
        found.append(rate := event.expected_count(unit := _at_rest(equation, t, x, m))[None])
        if (by := event.displacement(unit, _any_key())) is not None:
            found.append(rate * by.reshape(-1) / (widths + jnp.abs(by.reshape(-1))))
    return jnp.concatenate(found)


def regime(equation: Equation, t: Array, x: Array, m: list[Array]) -> Array:
    """A number that changes where any coefficient switches. See `Function.regime`."""
    total = jnp.zeros((), jnp.uint32)
    for function in _functions(equation):
        key = [_any_key()] * ("key" in function.names)
        total = mix(total + function.regime(*key, t, x, m, equation.params))
    for function in integrands(equation).values():
        total = mix(total + function.regime(x, equation.params))
    return total
