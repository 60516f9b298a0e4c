"""Each private name in `internals.py` still means what it did. `make test-oldest` runs this too."""

import gc
import os
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.compilation_cache import compress_executable
from jax.extend.core import Primitive
from jax.scipy import linalg, special, stats

import jaxmc
from jaxmc._jax import internals
from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.internals import Idiom
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.tracer import Tracer

NEWER = {"broadcast_to", "stack", "stage", "tile", "unstack"}
"""Primitives that JAX 0.7.2 lacks."""
PRIVATE = re.compile(
    r"jax\.(core|_src|interpreters)\b|\.primitive\.|debug_info|get_bind_params|(jaxpr|equation)\.effects|inner_aval"
    r"|equation\.params(\[[\"']|\.get)|xla_[a-z]"
)


def equation_of(function, *arguments):
    return jax.make_jaxpr(function)(*(arguments or [1.0])).eqns[-1]


def traced(function, state=()):
    return Tracer(Params(None), state)(function, "f", "x")


def test_no_other_module_uses_a_private_name():
    package = Path(jaxmc.__file__).parent
    sources = {path.relative_to(package): path.read_text("utf-8") for path in package.rglob("*.py")}
    assert [path.as_posix() for path, text in sources.items() if PRIVATE.search(text)] == [
        "_jax/internals.py"
    ]
    readers = {path.parts[0] for path, text in sources.items() if re.search(r"jax\.extend|\.eqns\b", text)}
    assert readers == {"_jax"}


def test_every_primitive_that_is_named_exists():
    existing = {one.name for one in gc.get_objects() if issubclass(type(one), Primitive)}
    named = {*internals.Op, *internals.SMOOTH, *internals.DISCONTINUOUS, *internals.WRAPPERS}
    assert (named | internals._MIXING | internals._CONTROL_FLOW) - existing <= (
        NEWER if jax.__version_info__ < (0, 10) else set()
    )


def test_what_is_smooth_in_jax_numpy_is_seen_to_be():
    elementwise = [
        *(jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log2, jnp.log10, jnp.log1p, jnp.square, jnp.reciprocal),
        *(jnp.sin, jnp.cos, jnp.tan, jnp.arctan, jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.arctanh),
        *(special.erf, special.erfc, special.erfinv, special.expit, special.logit, special.gammaln),
        *(special.digamma, special.i0e, special.i1e, stats.norm.pdf),
        *(jax.nn.sigmoid, jax.nn.silu, jax.nn.gelu, jax.nn.softplus, jnp.sinc, jax.lax.stop_gradient),
    ]
    of_vectors = [
        *(jnp.sum, jnp.mean, jnp.var, jnp.prod, jnp.cumsum, jnp.cumprod, jnp.diff, jnp.flip, jnp.diag),
        *(jnp.array, jnp.asarray, jnp.copy, jnp.atleast_2d, jax.device_put),
        lambda x: jnp.logaddexp(x, 0.5) + 2.0**x + x**2.0 + x**-3 + jnp.polyval(jnp.ones(3), x),
        lambda x: jnp.cross(x, jnp.roll(x, 1)) + jnp.outer(x, x).T @ x + jnp.trace(jnp.outer(x, x)),
        lambda x: jnp.stack(jnp.unstack(x)) + jnp.tile(x[:1], 3) + jnp.repeat(jnp.split(x, 3)[0], 3),
        lambda x: jnp.array([x[0], 0.0, x[-1]]) + jnp.pad(x[1:], (1, 0)) + jnp.broadcast_to(x[0], (3,)),
        lambda x: x.at[0].set(x[1]).at[1].add(x[0]).at[2].multiply(x[0])[np.array([2, 0])],
        lambda x: jnp.exp(jax.lax.complex(x, x)).conj().imag + jnp.fft.fft(x).real,
        lambda x: jnp.convolve(x, x),
        lambda x: linalg.solve_triangular(jax.lax.linalg.cholesky(jnp.outer(x, x) + 1), x),
    ]
    with jax.numpy_dtype_promotion("standard"):
        assert [one for one in elementwise + of_vectors if traced(one, (3,)).rough("x")] == []


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.interp(x, np.arange(2.0), np.arange(2.0)), "rough"),
        (jax.nn.softplus, "smooth"),
        (jnp.sinc, "smooth"),
        (lambda x: jnp.logaddexp(x, x), "smooth"),
    ],
)
def test_jaxs_continuous_functions_are_known_by_name(function, expected):
    assert [internals.known_smoothness(step.equation) for step in traced(function).program.steps] == [
        expected
    ]


def test_calls_branches_and_powers_are_recognised():
    ours, jaxs = (internals.jitted_body(equation_of(one)) for one in (jax.jit(lambda x: -x), jnp.var))
    assert [internals.is_from_jax(body.jaxpr) for body in (ours, jaxs)] == [False, True]
    assert internals.is_branch(equation_of(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x)))
    by_platform = equation_of(lambda x: jax.lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos))
    assert internals.op(by_platform) == internals.Op.BRANCH
    assert not internals.is_branch(by_platform)
    # A whole exponent stays in the program only if the power is recognised.
    assert traced(lambda x: x**2.0).constants == traced(lambda x: jax.lax.pow(x, 2.0)).constants == ()
    joins = [
        equation_of(lambda x, join=join, axis=axis: join([x, x], axis), np.eye(2))
        for join in (jnp.stack, jnp.concatenate)
        for axis in (0, 1)
    ]
    assert list(map(internals.is_join, joins)) == [True, False, True, False]
    assert internals.bind(equation_of(jax.lax.neg), 2.0) == [-2]


def test_derivative_rules_are_found_and_taken_out_of_the_parameters():
    forward, backward = jax.custom_jvp(lambda x: x), jax.custom_vjp(lambda x: x)
    forward.defjvps(lambda tangent, *_: tangent)
    backward.defvjp(lambda x: (x, None), lambda _, back: (back,))
    custom_gradient = jax.custom_gradient(lambda x: (x, lambda back: (back,)))
    for function, is_users in (
        (forward, True),
        (backward, True),
        (custom_gradient, True),
        (jax.nn.relu, True),
    ):
        params, rule = internals.split_parameters(traced(function).program.steps[-1].equation)
        assert rule.is_users == is_users
        assert set(params) == {"call_jaxpr", "num_consts", "symbolic_zeros"}


def test_jaxs_own_rules_and_calls_need_no_second_trace():
    def own(x):
        return jnp.interp(jax.nn.relu(x), np.arange(2.0), np.arange(2.0)) + special.xlogy(x, x)

    rules = [internals.split_parameters(one)[1] for one in traced(own).program.equations()]
    assert [rule.name for rule in rules if rule and not rule.is_users] == ["xlogy"]
    assert not internals.may_be_stale(jax.make_jaxpr(own)(1.0))


def test_refs_and_tracers_are_recognised():
    ref = jax.new_ref(jnp.array(2.0))
    reading, writing = (
        jax.make_jaxpr(one)(1.0) for one in (lambda x: ref[...], lambda x: jax.ref.swap(ref, (), x))
    )
    assert [internals.writes_to_ref(reading), internals.writes_to_ref(writing)] == [False, True]
    assert internals.op(internals.ref_maker(reading.jaxpr.constvars[0].aval)) == "new_ref"
    assert [internals.has_effects(one) for one in (writing.eqns[-1], equation_of(jnp.sin))] == [True, False]
    assert internals.ref_maker(reading.in_avals[0]) is None
    assert [jax.jit(internals.is_tracer)(1.0), internals.is_tracer(jnp.ones(1))] == [True, False]


@pytest.mark.parametrize(
    ("function", "state", "expected"),
    [
        (jnp.mean, (), {Idiom.MEAN_OF_ONE_NUMBER}),
        (jnp.std, (), {Idiom.MEAN_OF_ONE_NUMBER, Idiom.VARIANCE_OF_ONE_NUMBER}),
        (jnp.std, (2,), set()),
        (jnp.median, (), {Idiom.QUANTILE_OF_ONE_NUMBER}),
        (jnp.median, (2,), set()),
        (lambda x: ~(x.sum() > 0), (), {Idiom.LOGICAL_NOT}),
        (lambda x: jax.pure_callback(np.sin, x, x.sum()), (), {Idiom.CALLBACK_WITHOUT_VMAP}),
        (lambda x: x.sum() / 2, (), set()),
    ],
)
def test_idioms_are_recognised(function, state, expected):
    f = traced(function, state)
    assert {idiom for idiom in Idiom if f.shows(idiom)} - {Idiom.CLIPS} == expected | {Idiom.MIXES_COMPONENTS}


def test_xlas_passes_have_the_names_that_switch_them_off():
    def compiled(hardware):
        lowered = jax.jit(lambda x: jnp.exp(jax.lax.optimization_barrier(jnp.tanh(x) + 1)) * x)
        return hardware.compile(lowered.lower(jax.ShapeDtypeStruct((2**22,), np.float32))).as_text()

    cpu = Hardware.of(jax.devices("cpu")[0])
    plain, tuned = compiled(cpu), compiled(cpu.tuned)
    assert not re.search(r"outer_dimension_partitions\W+\d", tuned)
    assert tuned.count(" fusion(") > plain.count(" fusion(") or not internals.KEEPS_BARRIERS


def test_cache_entries_that_were_cut_short_are_removed(tmp_path):
    whole = compress_executable(os.urandom(999))
    for name, data in {"whole": whole, "short": whole[:500], "empty": b"", "undated": whole}.items():
        (tmp_path / f"{name}-cache").write_bytes(data)
        if name != "undated":
            (tmp_path / f"{name}-atime").write_bytes(bytes(8))
    internals.remove_damaged_entries(tmp_path)
    assert [path.name for path in tmp_path.glob("*-cache")] == ["whole-cache"]
    (tmp_path / "whole-cache").write_bytes(whole[:-1])
    internals.remove_damaged_entries(tmp_path)
    assert not list(tmp_path.glob("*-cache"))


@pytest.mark.parametrize("function", [jnp.abs, lambda x: jnp.clip(x, 0), lambda x: jnp.where(x > 0, x, 0)])
def test_a_clip_is_recognised(function):
    assert traced(function, ()).shows(Idiom.CLIPS)
    assert not traced(jnp.sqrt, ()).shows(Idiom.CLIPS)


@pytest.mark.parametrize("function", [jnp.exp, jnp.exp2, jnp.expm1, jnp.sinh, jnp.cosh])
def test_an_exponential_is_recognised(function):
    assert traced(function, ()).shows(Idiom.EXPONENTIAL)
