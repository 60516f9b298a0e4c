"""Calling a user's function inside a run."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

# Pi in three parts, the first two short enough that their products with a whole number are exact.
_PI_PARTS = {
    4: (3.140625, 9.67502593994140625e-4, math.pi - 3.140625 - 9.67502593994140625e-4),
    8: (3.1415927410125732, math.pi - 3.1415927410125732, 1.2246467991473532e-16),
}
_TAYLOR_TERMS = {4: 6, 8: 11}
# A least-squares fit of 2^f on [-1/2, 1/2], highest power first, good to 1e-7.
_POWER_SERIES = (1.32186725e-3, 9.67169794e-3, 5.55089295e-2, 0.24022238, 0.693146856, 1.0)


def real(value: Any) -> Array:
    """A number, a list or an array of any real type as an array of JAX's default float."""
    return jnp.asarray(value).astype(float)


def _shifted_sine(x: Array, shift: float) -> Array:
    """sin(x + shift π) from the Taylor series on [-π/2, π/2]."""
    turns = jnp.floor(x / math.pi + (shift + 0.5))
    rest = x
    for part in _PI_PARTS[x.dtype.itemsize]:
        rest = rest - (turns - shift) * part
    rest = jnp.clip(rest, -2.0, 2.0)
    terms = [(-1) ** n / math.factorial(2 * n + 1) for n in range(_TAYLOR_TERMS[x.dtype.itemsize])]
    series = jnp.polyval(np.array(terms[::-1], x.dtype), rest * rest)
    sign = 1 - 2 * (turns - 2 * jnp.floor(turns / 2))
    return jnp.clip(sign * rest * series, -1.0, 1.0)


@jax.custom_jvp
def _exponential(x: Array) -> Array:
    """e^x = 2^n 2^f. Adding 2^23 leaves n in the low bits, and a shift makes it the exponent."""
    if x.dtype != np.float32:
        return jnp.exp(x)
    power = jnp.clip(x * math.log2(math.e), -127.0, 128.0)
    whole = jax.lax.round(power, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    series = jnp.polyval(np.array(_POWER_SERIES, x.dtype), power - whole)
    bits = jax.lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.int32) << 23
    return series * jax.lax.bitcast_convert_type(bits, jnp.float32)


# Differentiating the series term by term would keep a dozen arrays for reverse mode, not one.
_sine = jax.custom_jvp(lambda x: _shifted_sine(x, 0.0))
_cosine = jax.custom_jvp(lambda x: _shifted_sine(x, 0.5))
_sine.defjvps(lambda tangent, _, x: _cosine(x) * tangent)
_cosine.defjvps(lambda tangent, _, x: -_sine(x) * tangent)
_exponential.defjvps(lambda tangent, value, _: value * tangent)

_VECTORISED = {
    jax.lax.sin_p: jax.jit(_sine),
    jax.lax.cos_p: jax.jit(_cosine),
    jax.lax.exp_p: jax.jit(_exponential),
}


def _vectorised(equation: Any) -> Any:
    if equation.primitive not in _VECTORISED:
        return equation
    operand = equation.invars[0].aval
    if operand.dtype not in (np.float32, np.float64):
        return equation
    example = jax.ShapeDtypeStruct(operand.shape, operand.dtype, weak_type=operand.weak_type)
    (call_of_series,) = jax.make_jaxpr(lambda x: _VECTORISED[equation.primitive](x))(example).eqns
    return equation.replace(primitive=call_of_series.primitive, params=call_of_series.params)


def call(function: Callable[..., Any], *arguments: Any) -> Array:
    """`function(*arguments)` as a real array.

    XLA's CPU backend calls the C library once per element for sin and cos, which would be most
    of the cost of an oscillator model. There they become a series that vectorises, and is as
    accurate as the rounding of its argument. So does exp, which is most of a Gaussian kernel.
    """
    if jax.default_backend() != "cpu":
        return real(function(*arguments))
    traced = jax.make_jaxpr(lambda *inputs: real(function(*inputs)))(*arguments)
    equations = [_vectorised(equation) for equation in traced.jaxpr.eqns]
    swapped = traced.replace(jaxpr=traced.jaxpr.replace(eqns=equations))
    return jaxpr_as_fun(swapped)(*jax.tree.leaves(arguments))[0]
