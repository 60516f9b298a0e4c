import dataclasses
import functools
import os
import subprocess
import sys
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

from jaxmc import ModelError
from jaxmc._jax.tracing.digest import digest
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.tracer import Tracer

X = np.array([-0.8, 0.35, 1.7], np.float32)
SCALAR = jax.ShapeDtypeStruct((), np.float32)


def traced(function, *names, state=()):
    return Tracer(Params(None), state)(function, "f", *(names or "x"))


def shares_code(first, second):
    return jax.tree.structure(first) == jax.tree.structure(second)


def with_jvp(slope, primal=lambda x: x * x):
    function = jax.custom_jvp(primal)
    function.defjvps(lambda tangent, _, x: slope * tangent)
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: x * x)
    function.defvjp(lambda x: (function(x), None), lambda _, back: (slope * back,))
    return function


def with_callback(a):
    return lambda x: jax.pure_callback(lambda x: a * x, SCALAR, x, vmap_method="expand_dims")


def with_ref(a):
    table = jax.new_ref(jnp.array([0.0, a]))
    return lambda x: table[1] * x


@dataclasses.dataclass
class Scaled:
    factor: float

    def __call__(self, x):
        return self.factor * x


EDITABLE = {
    "literal": lambda a: lambda x: a * x + 1 / a,
    "constant": lambda a: lambda x: a,
    "array": lambda a: lambda x: jnp.sum(np.array([a, 2.0], np.float32) * x),
    "where": lambda a: lambda x: jnp.where(x > a / 2, a, jnp.clip(x, -a / 4, a)),
    "jit": lambda a: jax.jit(lambda x: jnp.sin(a * x)),
    "cond": lambda a: lambda x: jax.lax.cond(x > 0, lambda: a * x, lambda: x - a),
    "interp": lambda a: lambda x: jnp.interp(x, np.array([-1.0, 2.0]), np.array([0.0, a])),
    "exponent": lambda a: lambda x: jnp.abs(x) ** (a + 0.2),
    "solve": lambda a: lambda x: jnp.linalg.solve(jnp.array([[a, x], [0.0, 2.0]]), jnp.ones(2))[0],
    "network": lambda a: lambda x: jax.nn.softplus(a * jax.nn.relu(x)),
    "scatter": lambda a: lambda x: jnp.zeros(2).at[0].add(a * x).sum(),
    "partial": lambda a: jax.tree_util.Partial(jnp.multiply, a),
    "dataclass": Scaled,
    "ref": with_ref,
}
SEALED = {
    "jvp": with_jvp,
    "jvp of a function of JAX's": lambda a: with_jvp(a, jnp.tanh),
    "vjp": with_vjp,
    "custom_gradient": lambda a: jax.custom_gradient(lambda x: (x * x, lambda back: (a * back,))),
    "loop": lambda a: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: a * x, x),
    "power": lambda a: lambda x: jnp.abs(x) ** a,
}


@jax.jit
def values_and_slopes(function):
    return jax.vmap(jax.value_and_grad(function))(X)


@pytest.mark.parametrize("name", EDITABLE | SEALED)
def test_a_function_is_what_was_written_and_only_some_edits_need_new_code(name):
    make = (EDITABLE | SEALED)[name]
    first, again, second = traced(make(1.0)), traced(make(1.0)), traced(make(3.0))
    assert shares_code(first, again)
    assert shares_code(first, second) == (name in EDITABLE)
    assert digest(first) == digest(again) != digest(second)
    for function, a in ((first, 1.0), (second, 3.0)):
        written = jax.jit(jax.vmap(jax.value_and_grad(lambda x, f=make(a): f(x))))(X)  # noqa: B008
        chex.assert_trees_all_close(values_and_slopes(function), written, rtol=1e-5)


def test_callbacks_are_told_apart():
    first, second = traced(with_callback(1.0)), traced(with_callback(3.0))
    assert [float(jax.jit(lambda f: f(2.0))(one)) for one in (first, second)] == [2, 6]
    assert digest(first) == digest(traced(with_callback(1.0))) != digest(second)


def test_the_way_that_keys_draw_is_part_of_a_function():
    def draw(key):
        return jax.random.normal(key, (3,))

    key, functions, expected = jax.random.key(0), [], []
    for flag in (True, False):
        with jax.threefry_partitionable(flag):
            functions.append(traced(draw, "key"))
            expected.append(draw(key))
    chex.assert_trees_all_close([function(key) for function in functions], expected, rtol=1e-5)
    assert not np.allclose(*expected)


def test_later_changes_do_not_reach_a_function():
    a, array, ref = 2.0, np.full(1, 2.0, np.float32), jax.new_ref(jnp.array(2.0))
    ruled = jax.custom_jvp(lambda x: x)
    ruled.defjvps(lambda tangent, _, x: a * tangent)
    function = traced(lambda x: a * jnp.sum(array * ruled(x)) * ref[...])
    a, array[0], ref[...] = 5.0, 5.0, 5.0
    assert jax.value_and_grad(function)(1.0) == (8, 16)


@pytest.mark.parametrize(
    "through",
    [
        lambda f, x: jax.lax.cond(x > 0, f, jnp.sin, x),
        lambda f, x: jax.lax.switch(x.astype(int), [jnp.sin, f], x),
        lambda f, x: jax.jit(f)(x),
        lambda f, x: jax.checkpoint(f)(x),
        lambda f, x: jnp.piecewise(x, [x > 0], [f, 0.0]),
        lambda f, x: jax.lax.while_loop(lambda y: y < 1.5, f, x),
    ],
)
def test_a_named_body_is_read_as_it_is_now(through):
    def body(x):
        return rate * x

    for rate in (2.0, 3.0):
        assert traced(functools.partial(through, body))(jnp.float32(1)) == rate


@pytest.mark.parametrize("holder", ["series", "frame", "objects", "unpicklable"])
def test_a_digest_sees_the_middle_of_what_a_callback_reads(holder):
    pandas = pytest.importorskip("pandas")

    def digest_with(middle):
        series = pandas.Series(np.where(np.arange(2001) == 1000, middle, 0.0))
        held = {
            "series": series,
            "frame": series.to_frame(),
            "objects": series.to_numpy(object),
            "unpicklable": types.SimpleNamespace(series=series, rule=lambda: None),
        }[holder]
        return digest(traced(lambda x: jax.pure_callback(lambda x: x * id(held), SCALAR, x)))

    assert digest_with(1.0) == digest_with(1.0) != digest_with(2.0)


def test_writing_to_a_ref_is_refused():
    ref = jax.new_ref(jnp.array(2.0))
    with pytest.raises(ModelError, match="f writes to a Ref"):
        traced(lambda x: jax.ref.swap(ref, (), x))


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("high", "HIGH")])
def test_products_are_exact_unless_the_user_chose(chosen, expected):
    product = jax.jit(functools.partial(jnp.matmul, np.ones((2, 2), np.float32), precision=chosen))
    assert f"[{expected}, {expected}]" in jax.jit(traced(product, state=(2,))).lower(np.ones(2)).as_text()


@pytest.mark.parametrize(
    ("function", "level"),
    [
        (lambda t, x: jnp.sign(t) + 0 * jnp.ones_like(x), 0),
        (lambda t, x: (jnp.abs(x), t)[1], 0),
        (lambda t, x: jnp.where(t > 1, jnp.exp(t) * x, -x / t) + jnp.stack([x, t]).sum(), 2),
        (lambda t, x: x * x, 2),
        (lambda t, x: t / x + x**2.0 + jnp.tanh(x) + jax.nn.softplus(x), 2),
        (lambda t, x: jnp.maximum(x, 0), 3),
        (lambda t, x: jax.nn.relu(x), 3),
        (lambda t, x: x**0.75, 3),
        (lambda t, x: jax.checkpoint(jnp.sqrt)(x), 3),
        (lambda t, x: jnp.interp(x, np.arange(2.0), np.arange(2.0)), 3),
        (lambda t, x: jax.lax.cond(t > 0, jnp.abs, jnp.sin, x), 3),
        (lambda t, x: jax.lax.fori_loop(0, 2, lambda _, pair: (x, jnp.abs(pair[0])), (t, t))[1], 3),
        (lambda t, x: x > 0, 4),
        (lambda t, x: jnp.floor(x), 4),
        (lambda t, x: x % 2, 4),
        (lambda t, x: jax.lax.cond(x > 0, lambda: t, lambda: -t), 4),
    ],
)
def test_tracing_tells_how_a_function_depends_on_an_argument(function, level):
    f = traced(function, "t", "x")
    assert [f.reads("x"), f.rough("x"), f.jumps("x")] == [level > i for i in (0, 2, 3)]


def test_an_unknown_primitive_is_rough():
    unknown = Primitive("unknown")
    unknown.def_abstract_eval(lambda aval: aval)
    f = traced(lambda t, x: unknown.bind(x) + t, "t", "x")
    assert [f.rough("x"), f.jumps("x"), f.rough("t")] == [True, False, False]


def test_a_digest_is_the_same_in_another_process():
    script = """
import jax, jax.numpy as jnp, numpy as np, pandas
table = pandas.Series([2.0, 3.0], index=["a", "b"])
from jaxmc._jax.tracing.digest import digest
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.tracer import Tracer
def f(x, key):
    called = jax.pure_callback(lambda x: table.a * np.sin(x), jax.ShapeDtypeStruct((), np.float32), x)
    solved = jnp.linalg.solve(jnp.eye(2).at[0, 1].add(x), jnp.ones(2))[x.astype(int)]
    return called + solved + jax.nn.relu(x) + jax.random.gamma(key, 2.0)
digest = digest(Tracer(Params(None))(f, "f", "x", "key"))
"""
    here = {}
    exec(script, here)
    command, terminal = [sys.executable, "-c", script + "print(digest)"], {"FORCE_COLOR": "1"}
    there = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | terminal)
    assert there.stdout.strip() == here["digest"]
