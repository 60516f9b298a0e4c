"""All of an equation's coefficients at one point, for the checks that the steps resolve them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc._jax.keys import mix
from jaxmc._jax.tracing.function import Function, functions_in
from jaxmc._model.equation import Equation
from jaxmc._model.events.base import Move


def _functions(equation: Equation) -> list[Function]:
    """Those that move a particle and take (t, x, m, p)."""
    found = functions_in((equation.drift, equation.diffusion, equation.common_diffusion, equation.events))
    return [one for one in found if one.names[:2] == ("t", "x")]


def can_hide_structure(equation: Equation) -> bool:
    """Whether a coefficient could do something between the ends of a step. A polynomial cannot."""
    return not all(one.is_polynomial for one in _functions(equation))


def rates(equation: Equation, widths: Float[Array, " d"], t: Array, x: Array, m: list[Array]) -> Array:
    """The drift, the variance of the noise and the rates of jumps, as one vector.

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
    one, still = jnp.ones((), float), jnp.zeros_like
    unit = Move(t, one, m, p, x, x, x, still(x), still(x), still, still, 0 * one)
    return jnp.concatenate([*found, *(event.expected_count(unit)[None] for event in equation.events)])


def regime(equation: Equation, t: Array, x: Array, m: list[Array]) -> Array:
    """A number that changes where any coefficient switches. See `Function.regime`."""
    total = jnp.zeros((), jnp.uint32)
    for function in _functions(equation):
        total = mix(total + function.regime(t, x, m, equation.params))
    return total
