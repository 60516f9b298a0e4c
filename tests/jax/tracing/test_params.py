import dataclasses
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.tracer import Tracer


@dataclasses.dataclass(frozen=True)
class Rates:
    up: float
    down: list
    name: str = "rates"


def traced(function, params):
    tracer = Tracer(Params(params))
    return tracer(function, "f", "p"), tracer.params.leaves


def test_numbers_become_arrays_of_the_working_precision():
    leaves = Params((2, [[1, 2]], np.ones(2), np.arange(2), True, 1j, "static", jnp.sin)).leaves
    chex.assert_type(leaves, [np.float32] * 4 + [np.bool_, np.complex64])
    chex.assert_shape(leaves[1], (1, 2))


@pytest.mark.parametrize(
    ("params", "function", "expected"),
    [
        (np.int64(50000), lambda p: p**2, 2.5e9),
        (np.array([50000]), lambda p: p[0] ** 2, 2.5e9),
        ({"i": 2, "n": np.int32(50000)}, lambda p: jnp.arange(3.0)[p["i"]] * jnp.square(p["n"]), 5e9),
        ([2, 0], lambda p: jnp.arange(3.0)[p][0], 2),
        ({"n": 3, "on": True}, lambda p: jnp.ones(p["n"]).sum() if p["on"] else 0, 3),
        (Rates(2, [3, 4]), lambda p: p.up * p.down.sum() + len(p.name), 19),
        (types.SimpleNamespace(a=2.0), lambda p: p.a, 2),
        ({"key": jax.random.key(7)}, lambda p: jax.random.key_data(p["key"])[1], 7),
    ],
)
def test_parameters_mean_what_they_do_in_python(params, function, expected):
    f, leaves = traced(function, params)
    assert f(leaves) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("entries", "function", "expected"),
    [
        ({"a": 2.0, "b": 3.0}, lambda p: p["a"] * p.b, 6),
        ({"a": 2.0, "b": 3.0}, lambda p: p @ p, 13),
        ({"a": 2.0, "kind": "fast"}, lambda p: p["a"] * len(p.kind), 8),
    ],
)
def test_a_series_is_read_by_label_or_as_an_array(entries, function, expected):
    f, leaves = traced(function, pytest.importorskip("pandas").Series(entries))
    assert f(leaves) == expected


def test_an_index_leaves_the_other_integers_free_to_vary():
    f, leaves = traced(lambda p: jnp.arange(3.0)[p["i"]] * p["a"], {"a": 5, "i": 2})
    assert jax.grad(f)(leaves)[0] == 2


def test_a_network_is_a_parameter_with_a_gradient():
    def output(network):
        return network(jnp.ones(2))

    equinox = pytest.importorskip("equinox")
    network = equinox.nn.MLP(2, "scalar", 3, 1, key=jax.random.key(0))
    with jax.numpy_rank_promotion("allow"):
        f, leaves = traced(output, network)
        expected = jax.tree.leaves(equinox.filter_grad(output)(network))
    chex.assert_trees_all_close(jax.grad(f)(leaves), expected)
