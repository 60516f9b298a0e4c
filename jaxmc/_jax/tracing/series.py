"""Sine, cosine and exponential as series.

XLA's CPU backend calls the C library once per element for sin and cos, which would be most of the cost of
an oscillator model. A series vectorises, and is as accurate as the rounding of its argument. So does that
for exp, which is most of a Gaussian kernel.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Pi in three parts, the first two short enough that their products with a whole number are exact.
_PI_PARTS = {
    4: (3.140625, 9.67502593994140625e-4, math.pi - 3.140625 - 9.67502593994140625e-4),
    8: (3.1415927410125732, math.pi - 3.1415927410125732, 1.2246467991473532e-16),
}
_TAYLOR_TERMS = {4: 6, 8: 11}
# A least-squares fit of 2^f on [-1/2, 1/2], highest power first, good to 1e-7.
_POWER_SERIES = (1.32186725e-3, 9.67169794e-3, 5.55089295e-2, 0.24022238, 0.693146856, 1.0)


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

SERIES = {"sin": jax.jit(_sine), "cos": jax.jit(_cosine), "exp": jax.jit(_exponential)}
"""What stands in for each primitive, on float32 and float64."""
