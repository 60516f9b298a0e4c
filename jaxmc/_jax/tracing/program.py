"""A jaxpr as a flat list of steps, with its numbers taken out, that can be compared and run.

Two programs are equal when they compute the same function of their constants and arguments, so equal
programs may share compiled code. Printed jaxprs cannot tell that: they hide callbacks and derivative rules.
"""

import dataclasses
import functools
import math
import os
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike

from jaxmc._jax.devices.entries import bind
from jaxmc._jax.tracing.series import SERIES

WHOLE_CALLS = {"_interp": "rough", "softplus": "smooth", "logaddexp": "smooth", "sinc": "smooth"}
"""JAX's functions that are smoother than the comparisons inside them suggest."""

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_RULE_DEPTH = 2
"""To which order a user's derivative rules are compared. A rule may call its own function for ever."""


class Slot(NamedTuple):
    """Where a step finds an operand: among the "constants", or the "values" made so far."""

    store: str
    position: int


Operand = Slot | np.ndarray


class Step(NamedTuple):
    """One primitive. Its results are appended to the values."""

    equation: JaxprEqn
    operands: tuple[Operand, ...]
    inner: tuple["Program", ...]
    """The branches of a `cond`, which share the constants; or the bodies of a loop or of a call."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """The values start as the arguments, and each step adds to them."""

    arguments: tuple[Any, ...]
    steps: tuple[Step, ...]
    results: tuple[Operand, ...]
    key: Hashable

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def run(self, constants: Sequence[ArrayLike], series: bool, *arguments: Array) -> list[Array]:
        """The results, with `SERIES` in place of some primitives if `series`."""
        stores = {"constants": constants, "values": (values := list(arguments))}

        def read(operands: tuple[Operand, ...]) -> list[Any]:
            return [stores[one.store][one.position] if isinstance(one, Slot) else one for one in operands]

        for equation, operands, inner in self.steps:
            inputs, name = read(operands), equation.primitive.name
            if _is_branch(equation):
                branches = [functools.partial(branch.run, constants, series) for branch in inner]
                values += jax.lax.switch(inputs[0], branches, *inputs[1:])
            elif series and name in SERIES and inputs[0].dtype in (np.float32, np.float64):
                values.append(SERIES[name](inputs[0]))
            elif name == "div" and _is_written(operands[1]) and inputs[1].dtype.kind == "f":
                # XLA does this for a number that it can see, and a product is much the faster.
                values.append(jax.lax.mul(inputs[0], 1 / inputs[1]))
            else:
                values += bind(equation, *inputs)
        return read(self.results)


def _is_written(operand: Operand) -> bool:
    return isinstance(operand, Slot) and operand.store == "constants"


def _is_branch(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "cond" and not equation.params.get("branches_platforms")


def _is_from_jax(source: Any) -> bool:
    return _JAX_FOLDER in (source.debug_info.func_src_info or "")


def whole_call(equation: JaxprEqn) -> str | None:
    """What `WHOLE_CALLS` says of the function that this calls, if anything."""
    body = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    if isinstance(body, ClosedJaxpr) and _is_from_jax(body.jaxpr):
        return WHOLE_CALLS.get(body.jaxpr.debug_info.func_name)
    return None


def is_key(value: object) -> bool:
    """Whether `value` is an array of typed random keys."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _snapshot(value: Any, aval: Any) -> ArrayLike:
    """A value that later changes to the user's array cannot reach."""
    if isinstance(value, jax.Ref) and not isinstance(value, jax.core.Tracer):
        with jax.ensure_compile_time_eval():
            value = value[...]
    return value if isinstance(value, jax.core.Tracer) or is_key(value) else np.array(value, aval.dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Stands for an object that has no hash, and equals only what stands for the same object."""

    value: object

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def hashable(value: object) -> Hashable:
    """A stand-in for `value` in a key: arrays go by their contents, and what has no hash by identity."""
    if isinstance(value, Slot | str | int | None):
        return value
    if isinstance(value, tuple | list):
        return tuple(map(hashable, value))
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        return array.shape, array.dtype.name, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def _rule_key(equation: JaxprEqn, depth: int) -> Hashable:
    """What a custom derivative computes. Tracing a `custom_jvp` rule now also fixes it for good."""
    name = equation.params["call_jaxpr"].jaxpr.debug_info.func_name
    rule = equation.params.get("jvp_jaxpr_fun") or equation.params["bwd"]
    # `defjvps` wraps a user's rule in one of JAX's, called "jvp".
    if not depth or (_is_from_jax(rule) and (rule.debug_info.func_name != "jvp" or name == "relu")):
        return name
    fixed = equation.params["num_consts"]

    def pull_back(*inputs: Array) -> object:
        outputs, back = jax.vjp(lambda *free: bind(equation, *inputs[:fixed], *free), *inputs[fixed:])
        return [one for one in back(outputs) if one.dtype != jax.dtypes.float0]

    try:
        return _sealed(jax.make_jaxpr(pull_back)(*(one.aval for one in equation.invars)), depth - 1)
    except Exception:
        # A run that needs no derivative must not fail on a rule; it just shares no code.
        return _Same(equation)


def _sealed(jaxpr: ClosedJaxpr | Jaxpr, depth: int) -> Program:
    """A body that JAX runs as it is, so that its numbers are part of what it is."""
    constants: list[ArrayLike] = []
    closed = jaxpr if isinstance(jaxpr, ClosedJaxpr) else ClosedJaxpr(jaxpr, ())
    program = linearise(closed, constants, depth)
    return dataclasses.replace(program, key=(program.key, hashable(constants)))


def _stays_literal(value: np.ndarray, is_exponent: bool) -> bool:
    """Whether the compiler gains from knowing a number: x ** 2.0 is a product, and x ** 0.5 a root."""
    if value.dtype.kind not in "fc":
        return True
    return not value.shape and (value == 0 or (is_exponent and math.fmod(value.real, 0.5) == 0))


def linearise(closed: ClosedJaxpr, constants: list[ArrayLike], depth: int = _RULE_DEPTH) -> Program:
    """The program of a jaxpr, with jitted calls written out. Its numbers are appended to `constants`."""
    steps: list[Step] = []
    keys: list[Hashable] = []
    count = len(closed.jaxpr.invars)

    def hoisted(value: ArrayLike) -> Slot:
        constants.append(value)
        return Slot("constants", len(constants) - 1)

    def add(equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        nonlocal count
        inner: list[Program] = []
        params = {}
        for name, value in equation.params.items():
            bodies = value if isinstance(value, tuple) and value else (value,)
            if _is_branch(equation) and name == "branches":
                inner += [linearise(branch, constants, depth) for branch in bodies]
            elif all(isinstance(body, ClosedJaxpr | Jaxpr) for body in bodies):
                inner += [_sealed(body, depth) for body in bodies]
            elif name not in _RULES or "call_jaxpr" not in equation.params:
                params[name] = hashable(value)
            elif "rule" not in params:
                params["rule"] = _rule_key(equation, depth)
        steps.append(Step(equation, tuple(operands), tuple(inner)))
        keys.append((equation.primitive, hashable(operands), tuple(sorted(params.items())), tuple(inner)))
        count += (made := len(equation.outvars))
        return [Slot("values", position) for position in range(count - made, count)]

    def write_out(closed: ClosedJaxpr, inputs: Sequence[Operand], editable: bool) -> list[Operand]:
        jaxpr: Any = closed.jaxpr
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = hoisted(_snapshot(value, variable.aval))
            if hasattr(variable.aval, "inner_aval"):
                renewal = jax.make_jaxpr(lambda x: jax.new_ref(x)[...])(variable.aval.inner_aval).eqns[0]
                (known[variable],) = add(renewal, [known[variable]])

        def find(atom: Any, is_exponent: bool = False) -> Operand:
            if not isinstance(atom, Literal):
                return known[atom]
            value = np.array(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return hoisted(value) if editable and not _stays_literal(value, is_exponent) else value

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            is_power = name == "pow" or equation.params.get("name") == "_power"
            operands = [find(atom, is_power and i == 1) for i, atom in enumerate(equation.invars)]
            if name == "jit" and not whole_call(equation):
                body = equation.params["jaxpr"]
                outputs = write_out(body, operands, not _is_from_jax(body.jaxpr))
            else:
                outputs = add(equation, operands)
            known.update(zip(equation.outvars, outputs, strict=True))
        return [find(atom) for atom in jaxpr.outvars]

    results = write_out(closed, [Slot("values", position) for position in range(count)], True)
    arguments = tuple(closed.in_avals)
    types = tuple((getattr(one, "shape", None), str(getattr(one, "dtype", None))) for one in arguments)
    return Program(arguments, tuple(steps), tuple(results), (types, tuple(keys), hashable(results)))
