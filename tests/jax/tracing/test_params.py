import dataclasses
import datetime
import enum
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import Model, ModelError, Samples
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._jax.tracing.values import finite_array


@dataclasses.dataclass(frozen=True)
class Rates:
    up: float
    down: list
    name: str = "rates"


Mode = enum.IntEnum("Mode", "A B")
Level = enum.Enum("Level", {"LOW": 0.5, "HIGH": 2.0}, type=float)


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
        ({"on": True}, lambda p: 1 if p["on"] is True else 2, 1),
        ({"on": False}, lambda p: jnp.where(p["on"], 1, 2) + 10 * (p["on"] is False), 12),
        ({"on": True}, lambda p: jnp.where(~p["on"], 1, 2), 2),
        ({"on": True}, lambda p: p["on"].astype(float), 1),
        ([True, False], lambda p: 1 if p[1] is False else 2, 1),
        ({"mode": Mode.A}, lambda p: 1 if p["mode"] is Mode.A else 2, 1),
        ({"mode": Mode.B}, lambda p: jnp.square(p["mode"]) * len(p["mode"].name), 4),
        (Level.HIGH, lambda p: p * (3 if p is Level.HIGH else 1), 6),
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
        ({"a": 2.0, "on": True}, lambda p: p["a"] if p["on"] is True else 0, 2),
        ({1: 2.0, 2: 3.0}, lambda p: p[1], 2),
        ({1: 2.0, 0: 3.0}, lambda p: p @ p + (2 * p)[1] + 10 * p.iloc[1] + 100 * p.loc[0], 347),
        ({0.5: 2.0, 1.0: 3.0}, lambda p: sum(p) + p.sum() + jnp.dot(p, jnp.ones(2) * p) + p[0.5], 25),
        ({2020: 2.0, 2021: 3.0}, lambda p: jnp.interp(0.5, jnp.arange(2.0), p) + jnp.log(jnp.exp(p))[0], 4.5),
        ({2020: 2.0, 2021: 3.0}, lambda p: jnp.asarray(p)[0] + jnp.sum(p[1:]), 5),
    ],
)
def test_a_series_is_read_by_label_or_as_an_array(entries, function, expected):
    f, leaves = traced(function, pytest.importorskip("pandas").Series(entries))
    assert f(leaves) == pytest.approx(expected)


def test_a_position_is_not_taken_for_a_label():
    with pytest.raises(ModelError, match=r"read by label, and 0 does not.*to_numpy"):
        traced(lambda p: p[0], pytest.importorskip("pandas").Series({1: 2.0, 2: 3.0}))


def test_a_frame_is_read_by_column_and_may_be_nullable():
    frame = pytest.importorskip("pandas").DataFrame([[1.5, 2], [3.5, 4]], index=[7, 8]).convert_dtypes()
    for table, label in ((frame, 1), (frame.set_axis(["a", "b"], axis=1), "b")):
        f, leaves = traced(lambda p, label=label: p[label][7], table)
        assert f(leaves) == 2
    np.testing.assert_array_equal(Samples(frame).array, [[1.5, 2], [3.5, 4]])
    with pytest.raises(ModelError, match="holds NaN"):
        Samples(frame.where(frame < 4))


@pytest.mark.parametrize("lag", [datetime.timedelta(1), np.timedelta64(1, "ns"), np.array([1, 2], "m8[us]")])
def test_a_time_difference_is_refused_with_the_fix(lag):
    for attempt in (
        lambda: traced(lambda p: jnp.exp(p["lag"]), {"lag": lag}),
        lambda: Model(drift=lambda t, x, m, p: x, initial=0.0, horizon=lag),
        lambda: finite_array([lag, 0 * lag], "times"),
    ):
        with pytest.raises(ModelError, match="unit of time"):
            attempt()


def test_an_enum_in_a_model_passes_through_jit():
    model = Model(drift=lambda t, x, m, p: x, initial=0.0, horizon=1.0, params=Mode.A)
    assert jax.jit(lambda model: model.params is Mode.A)(model)


def test_a_flax_layer_may_branch_on_a_float_field():
    """A stand-in for `flax.linen.Dropout`. Flax itself would pin the version of JAX."""
    layer = dataclasses.make_dataclass("Dropout", ["rate", "gain"])
    layer.__module__ = "flax.linen.stochastic"
    f, leaves = traced(lambda p: p.gain * (1 if p.rate == 0 else 3), layer(0.1, 2.0))
    assert (f(leaves), jax.grad(f)(leaves)[1]) == (6, 3)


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
