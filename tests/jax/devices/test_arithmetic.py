"""The solver's compiler options change no function's value."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jaxmc
from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.devices.programs import precision
from tests.truth import assert_true

pytestmark = pytest.mark.as_users

FUNCTIONS = {
    **{name: getattr(jnp, name) for name in ("sin", "tan", "arcsin", "arccos", "arctan", "tanh", "arcsinh")},
    **{name: getattr(jnp, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "cbrt", "round")},
    **{name: getattr(special, name) for name in ("erf", "erfinv", "gammaln", "expit")},
    "power": lambda x: x**x,
    "rsqrt": jax.lax.rsqrt,
    "complex log": lambda x: jnp.log(jax.lax.complex(jnp.ones_like(x), x)).imag,
    "complex power": lambda x: (jax.lax.complex(jnp.ones_like(x), x) ** 0.3).imag,
}


@pytest.fixture
def hardware():
    return Hardware.of().tuned


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_the_same_as_under_a_plain_jit(name, dtype, hardware):
    x = np.linspace(0.05, 0.95, 1024, dtype=dtype)
    with precision(dtype == np.float64):
        lowered = jax.jit(lambda x: 2 * FUNCTIONS[name](x)).lower(x)
        tuned, plain = (np.asarray(program(x)) for program in (hardware.compile(lowered), lowered.compile()))
    chex.assert_trees_all_close(tuned, plain, rtol=1e-5)


def test_a_solve_with_an_arctangent():
    """θ' = 1 from a uniform θ, in terms of x = tan θ."""
    model = jaxmc.Model(
        drift=lambda t, x, m, p: 1 + x**2,
        initial=jaxmc.Transformed(jaxmc.Uniform(0.0, 0.5), lambda angle, p: jnp.tan(angle)),
        horizon=0.5,
    )
    assert_true(jaxmc.solve(model, jnp.arctan, tol=1e-3, key=0), 0.75)
