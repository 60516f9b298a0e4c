"""All that this package assumes about JAX and XLA beyond their public interface.

That is the names of primitives, of their parameters, of JAX's own functions and of XLA's passes. Any release
may change them, so no other module uses one, and `tests/jax/test_internals.py` fails when one moves.
"""

import contextlib
import enum
import itertools
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

CPU_OPTIONS = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner,cse_barrier_expander"),)
"""No threads within a loop, since a block is too small to share, and barriers that last until fusion."""
QUICK_CPU_OPTIONS = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
"""For a program that runs only briefly. They compile a pilot in a tenth of the time."""
MANY_KERNELS_CPU_OPTIONS = QUICK_CPU_OPTIONS[1:]
"""For a program of many small loops. It halves the compilation of a density's step, which runs as fast."""
KEEPS_BARRIERS = jax.__version_info__ < (0, 13)
"""Whether the second of those passes is known to have that name. If not, a step would be 20 times as slow."""


class Op(enum.StrEnum):
    """The primitives that are treated one by one."""

    SINE = "sin"
    COSINE = "cos"
    SQRT = "sqrt"
    QUOTIENT = "div"
    POWER = "pow"
    BRANCH = "cond"
    SCAN = "scan"


def _names(*groups: str) -> frozenset[str]:
    return frozenset(" ".join(groups).split())


SMOOTH = _names(
    "add add_any sub neg mul div pow integer_pow square real imag complex conj dot_general",
    "exp exp2 expm1 log log1p logistic sin cos tan atan sinh cosh tanh asinh atanh",
    "erf erfc erf_inv lgamma digamma polygamma zeta bessel_i0e bessel_i1e",
    "reduce_sum reduce_prod reduce_window_sum cumsum cumprod cumlogsumexp fft conv_general_dilated",
    "cholesky triangular_solve tridiagonal_solve symmetric_product",
    "reshape squeeze broadcast_in_dim broadcast_to transpose rev slice split concatenate stack unstack tile",
    "pad select_n gather dynamic_slice dynamic_update_slice scatter scatter-add scatter-sub scatter-mul",
    "convert_element_type copy stage name stop_gradient optimization_barrier",
    "device_put reshard sharding_constraint",
)
"""Primitives that are smooth in their floating operands, on an open domain. `pow` needs a whole exponent."""
POLYNOMIAL = _names(
    "add add_any sub neg mul square dot_general reduce_sum real imag complex conj convert_element_type copy",
    "reshape squeeze broadcast_in_dim transpose rev slice split concatenate stack unstack",
)
"""With whole powers and division by a number, the primitives that make polynomials."""
DISCONTINUOUS = _names(
    "sign floor ceil round rem atan2 nextafter pure_callback io_callback ffi_call get swap"
)
"""Primitives that jump, or whose code cannot be seen."""
WRAPPERS = _names("custom_jvp_call custom_vjp_call remat2")
"""Primitives whose value is that of their one body."""
_CONTROL_FLOW = _names("cond scan while remat2")
_MIXING = _names("dot_general slice gather dynamic_slice concatenate reduce_sum fft cumsum")
_CONTINUOUS_CALLS = {"_interp": "rough", "softplus": "smooth", "logaddexp": "smooth", "sinc": "smooth"}
_RULE_PARAMETERS = _names("jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees")
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_LIBRARY = re.compile(re.escape(_JAX_FOLDER) + r"_src.(nn|numpy|scipy|lax.other)\b")


def is_tracer(value: object) -> bool:
    """Whether `value` is an array that `jit`, `grad` or `vmap` is tracing."""
    return isinstance(value, jax.core.Tracer)


def op(equation: JaxprEqn) -> str:
    """The name of an equation's primitive, to compare with `Op` or with the sets above."""
    return equation.primitive.name


def bind(equation: JaxprEqn, *inputs: Any) -> list[jax.Array]:
    """The results of an equation's primitive on these inputs."""
    bound = equation.primitive.get_bind_params(equation.params)
    # Before JAX 0.10 the functions that a primitive calls came apart from its parameters.
    functions, params = bound if isinstance(bound, tuple) else ((), bound)
    result = equation.primitive.bind(*functions, *inputs, **params)
    return list(result) if equation.primitive.multiple_results else [result]


def is_polynomial(equation: JaxprEqn) -> bool:
    """Whether an equation's result is a polynomial in its operands."""
    if op(equation) == "integer_pow":
        return bool(equation.params["y"] >= 0)
    if op(equation) == Op.QUOTIENT:
        return isinstance(equation.invars[1], Literal)
    return op(equation) in POLYNOMIAL and all(one.aval.dtype.kind in "fc" for one in equation.outvars)  # type: ignore[attr-defined]


def switch(equation: JaxprEqn, inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """Whole numbers that change where an equation jumps, has a kink or passes through 0; or else None."""
    name, kind = op(equation), getattr(outputs[0].dtype, "kind", "") if outputs else ""
    if kind in ("b", "i") or name in ("floor", "ceil", "round", "sign"):
        return outputs[0]
    if kind != "f":
        return None
    if name == "rem":
        return jax.lax.floor(inputs[0] / inputs[1])
    if name in ("max", "min"):
        return inputs[0] > inputs[1]
    if known_smoothness(equation) == "rough":
        return jax.numpy.searchsorted(inputs[1], inputs[0])
    return outputs[0] > 0 if name in ("add", "sub", "abs") else None


def is_from_jax(source: Any) -> bool:
    """Whether a jaxpr comes from JAX's own source."""
    return _JAX_FOLDER in (source.debug_info.func_src_info or "")


def _called(equation: JaxprEqn) -> ClosedJaxpr | None:
    body = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return body if isinstance(body, ClosedJaxpr) else None


def may_be_stale(jaxpr: ClosedJaxpr) -> bool:
    """Whether a part may be an earlier trace of a user's function, which JAX keeps for branches and calls."""
    return any(
        op(equation) in _CONTROL_FLOW
        or ((body := _called(equation)) is not None and (not is_from_jax(body.jaxpr) or may_be_stale(body)))
        for equation in jaxpr.eqns
        if not known_smoothness(equation)
    )


def known_smoothness(equation: JaxprEqn) -> str | None:
    """The word "smooth" or "rough", for a function of JAX's whose inner comparisons make no jump."""
    if (body := _called(equation)) and is_from_jax(body.jaxpr):
        return _CONTINUOUS_CALLS.get(body.jaxpr.debug_info.func_name)
    return None


def jitted_body(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The body of a call of a jitted function, or None for any other equation."""
    return equation.params["jaxpr"] if op(equation) == "jit" else None


def is_branch(equation: JaxprEqn) -> bool:
    """Whether this is a `cond` or a `switch` on a value, and not on the platform."""
    return op(equation) == Op.BRANCH and not equation.params.get("branches_platforms")


def is_join(equation: JaxprEqn) -> bool:
    """Whether this concatenates or stacks arrays along their first axis."""
    axis = {"concatenate": "dimension", "stack": "axis"}.get(op(equation))
    return axis is not None and equation.params[axis] == 0


def is_power(equation: JaxprEqn) -> bool:
    """Whether the second operand is an exponent."""
    return op(equation) == Op.POWER or equation.params.get("name") == "_power"


class Rule(NamedTuple):
    """The derivative rule of a `custom_jvp` or `custom_vjp` function."""

    name: str
    """The name of the function."""
    is_users: bool
    """Whether it may hold a user's code. If not, the name says what it computes."""
    closed_over: int
    """How many leading operands the function closes over. The rule does not differentiate them."""


def split_parameters(equation: JaxprEqn) -> tuple[dict[str, Any], Rule | None]:
    """The parameters that can be compared, and the derivative rule that the others stand for, if any."""
    params = equation.params
    if (rule := params.get("jvp_jaxpr_fun") or params.get("bwd")) is None or "call_jaxpr" not in params:
        return params, None
    body = params["call_jaxpr"].jaxpr
    # Elsewhere JAX has wrappers around users' rules, as for `defjvps` and `custom_gradient`.
    is_users = not all(_LIBRARY.search(one.debug_info.func_src_info or "") for one in (rule, body))
    plain = {key: value for key, value in params.items() if key not in _RULE_PARAMETERS}
    return plain, Rule(body.debug_info.func_name, is_users, params["num_consts"])


def ref_maker(aval: Any) -> JaxprEqn | None:
    """If `aval` is the type of a `jax.Ref`, an equation that makes such a Ref from an array."""
    if not hasattr(aval, "inner_aval"):
        return None
    return jax.make_jaxpr(lambda x: jax.new_ref(x)[...])(aval.inner_aval).eqns[0]


def has_effects(equation: JaxprEqn) -> bool:
    """Whether an equation does more than compute its results, so that its place in the order matters."""
    return bool(equation.effects)


def writes_to_ref(jaxpr: ClosedJaxpr) -> bool:
    """Whether a jaxpr changes a `jax.Ref` that outlives it."""
    return any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects)


class Idiom(enum.Enum):
    """What a function can be seen to do, from the primitives that `jax.numpy` writes for it."""

    MEAN_OF_ONE_NUMBER = enum.auto()
    VARIANCE_OF_ONE_NUMBER = enum.auto()
    QUANTILE_OF_ONE_NUMBER = enum.auto()
    MIXES_COMPONENTS = enum.auto()
    LOGICAL_NOT = enum.auto()
    CALLBACK_WITHOUT_VMAP = enum.auto()
    CLIPS = enum.auto()
    EXPONENTIAL = enum.auto()


def idioms(equations: Sequence[JaxprEqn]) -> set[Idiom]:
    """The idioms in a function's equations, with its jitted calls written out."""

    def is_mean(total: JaxprEqn, quotient: JaxprEqn) -> bool:
        # It is written as a sum over no axes, divided by 1.
        if op(total) != "reduce_sum" or total.params["axes"] or op(quotient) != Op.QUOTIENT:
            return False
        return isinstance(count := quotient.invars[1], Literal) and bool(count.val == 1)

    def sorts_one(one: Any) -> bool:
        return op(one) == "sort" and one.invars[0].aval.shape[one.params["dimension"]] == 1

    names = [op(equation) for equation in equations]
    mean = any(itertools.starmap(is_mean, itertools.pairwise(equations)))
    squares = re.search(r"reduce_sum div sub (square|integer_pow) (\w+ ){0,2}reduce_sum", " ".join(names))
    seen = {
        Idiom.MEAN_OF_ONE_NUMBER: mean,
        Idiom.VARIANCE_OF_ONE_NUMBER: mean and squares,
        # A quantile sorts, and then rounds its rank.
        Idiom.QUANTILE_OF_ONE_NUMBER: any(map(sorts_one, equations)) and "floor" in names,
        Idiom.MIXES_COMPONENTS: _MIXING.intersection(names),
        Idiom.LOGICAL_NOT: "not" in names,
        Idiom.CALLBACK_WITHOUT_VMAP: any(one.params.get("vmap_method", "") is None for one in equations),
        Idiom.EXPONENTIAL: _names("exp exp2 expm1 sinh cosh").intersection(names),
        Idiom.CLIPS: _names("max abs clamp select_n").intersection(names),
    }
    return {idiom for idiom, is_seen in seen.items() if is_seen}


_watch = Primitive("jaxmc_watch")
_watch.def_impl(lambda x, check: x)
_watch.def_abstract_eval(lambda x, check: x)
mlir.register_lowering(_watch, lambda _, x, check: [x])
batching.primitive_batchers[_watch] = lambda xs, axes, check: (_watch.bind(*xs, check=check), *axes)


def _transposed_watch(cotangent: Any, _: object, check: Callable[[jax.Array], None]) -> list[Any]:
    if isinstance(cotangent, jax.Array) and not is_tracer(cotangent):
        check(cotangent)
    return [cotangent]


ad.deflinear2(_watch, _transposed_watch)


def watching_gradient(x: jax.Array, check: Callable[[jax.Array], None]) -> jax.Array:
    """`x` itself. Outside `jit` and `vmap`, reverse mode calls `check` with the gradient that reaches it.

    A `custom_vjp` could do that too, but it would forbid forward mode.
    """
    return _watch.bind(x, check=check)


def remove_damaged_entries(folder: Path) -> None:
    """Mend a compile cache. JAX never replaces an entry whose writing was cut short, nor adds others."""
    from jax._src.compilation_cache import decompress_executable

    mark = folder / ".checked"
    checked = mark.stat().st_mtime_ns if mark.exists() else 0
    written = {entry: entry.stat().st_mtime_ns for entry in folder.glob("*-cache")}
    for entry, time in written.items():
        is_whole = False
        # Which library decompresses, and so what it raises, depends on what is installed.
        with contextlib.suppress(Exception):
            entry.with_name(entry.name.removesuffix("cache") + "atime").stat()
            is_whole = time < checked or bool(decompress_executable(entry.read_bytes()))
        if not is_whole:
            entry.unlink(missing_ok=True)
    mark.touch()
    os.utime(mark, ns=(max(written.values(), default=0),) * 2)
