import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._jax.devices.entries import mapped_by_entry

TABLE = np.linspace(0, 1, 40, dtype=np.float32)
FUNCTIONS = {
    "matrix": lambda x, p: jnp.array([[x[0] * p, 0.0], [jnp.exp(x[1]), x[2]]]),
    "moves": lambda x, p: jnp.outer(x, x[::-1] + 1)[1:, ::2].T.reshape(-1),
    "reductions": lambda x, p: (jnp.outer(x, x[:2]).sum(0), jnp.outer(x, x[:2]).max(1), x.min()),
    "choices": lambda x, p: {"a": jnp.where(x > p, x**2, -jnp.abs(x)), "b": (x > 0).astype(jnp.int32)},
    "no rule": lambda x, p: jnp.sort(x) @ jnp.diag(jnp.cumsum(x)),
    "large": lambda x, p: (x[0] * TABLE)[:3] + jnp.interp(x, TABLE, TABLE**2),
    "constant": lambda x, p: (jnp.ones(2) * p, jnp.zeros(0), x),
    "loop": lambda x, p: jax.lax.fori_loop(0, 3, lambda _, y: jnp.tanh(y + x), x),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_it_computes_what_vmap_does(function):
    states, p = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32), np.float32(0.3)
    found = jax.jit(mapped_by_entry(function, (-1, None)))(states, p)
    expected = jax.jit(jax.vmap(function, (-1, None), -1))(states, p)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    chex.assert_trees_all_close(found, expected, rtol=1e-5, atol=1e-6)


def test_no_array_has_the_particles_first():
    mapped = mapped_by_entry(FUNCTIONS["matrix"], (-1, None))
    equations = jax.make_jaxpr(mapped)(jnp.ones((3, 128)), jnp.float32(1)).eqns
    shapes = {one.aval.shape for equation in equations for one in equation.outvars}
    assert not {(128, 2), (128, 2, 2)} & shapes
    assert (2, 2, 128) in shapes
