"""A jaxpr as a flat list of steps, with its numbers taken out, that can be compared.

Two programs are equal when they compute the same function of their constants and arguments, so equal
programs may share compiled code. Printed jaxprs cannot tell that: they hide callbacks and derivative rules.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike

from jaxmc._jax import internals
from jaxmc._jax.internals import bind, is_branch, is_tracer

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
    form: Hashable
    """What it computes from its operands."""
    first_result: int
    """The position of its first result among the values."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A straight-line program over a list of values. It starts as the arguments, and each step appends."""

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

    def equations(self) -> list[JaxprEqn]:
        """The equations of the steps, each followed by those of its branches or bodies."""
        within = (
            (step.equation, *(one for body in step.inner for one in body.equations())) for step in self.steps
        )
        return list(itertools.chain.from_iterable(within))


def is_key(value: object) -> bool:
    """Whether `value` is an array of typed random keys."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _snapshot(value: Any, aval: Any) -> ArrayLike:
    """A copy of a constant, which later changes to the user's array cannot reach."""
    if isinstance(value, jax.Ref) and not is_tracer(value):
        with jax.ensure_compile_time_eval():
            value = value[...]
    return value if is_tracer(value) or is_key(value) else np.array(value, aval.dtype)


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
    if isinstance(value, np.ndarray | jax.Array) and not is_tracer(value):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        return array.shape, array.dtype.name, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def _rule_key(equation: JaxprEqn, rule: internals.Rule, depth: int) -> Hashable:
    """What a custom derivative computes. Tracing a `custom_jvp` rule now also fixes it for good."""
    if not depth or not rule.is_users:
        return rule.name
    fixed = rule.closed_over

    def pull_back(inputs: list[Array], cotangents: list[Array]) -> object:
        _, back = jax.vjp(lambda *free: bind(equation, *inputs[:fixed], *free), *inputs[fixed:])
        return [one for one in back(cotangents) if one.dtype != jax.dtypes.float0]

    try:
        types = ([one.aval for one in side] for side in (equation.invars, equation.outvars))
        return _sealed(jax.make_jaxpr(pull_back)(*types), depth - 1)
    except Exception:
        # A run that needs no derivative must not fail on a rule; it just shares no code.
        return _Same(equation)


def _sealed(jaxpr: ClosedJaxpr | Jaxpr, depth: int) -> Program:
    """The program of a body that JAX runs unchanged, such as a loop's. Its numbers are part of its key."""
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
    count = len(closed.jaxpr.invars)

    def hoisted(value: ArrayLike) -> Slot:
        constants.append(value)
        return Slot("constants", len(constants) - 1)

    def add(equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        nonlocal count
        inner: list[Program] = []
        given, rule = internals.split_parameters(equation)
        params = {"rule": _rule_key(equation, rule, depth)} if rule else {}
        for name, value in given.items():
            bodies = value if isinstance(value, tuple) and value else (value,)
            if not all(isinstance(body, ClosedJaxpr | Jaxpr) for body in bodies):
                params[name] = hashable(value)
            elif is_branch(equation):
                inner += [linearise(branch, constants, depth) for branch in bodies]
            else:
                inner += [_sealed(body, depth) for body in bodies]
        form = (equation.primitive, tuple(sorted(params.items())), tuple(inner))
        steps.append(Step(equation, tuple(operands), tuple(inner), form, count))
        count += (made := len(equation.outvars))
        return [Slot("values", position) for position in range(count - made, count)]

    def write_out(closed: ClosedJaxpr, inputs: Sequence[Operand], hoists: bool) -> list[Operand]:
        jaxpr: Any = closed.jaxpr
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = hoisted(_snapshot(value, variable.aval))
            if maker := internals.ref_maker(variable.aval):
                (known[variable],) = add(maker, [known[variable]])

        def find(atom: Any, is_exponent: bool = False) -> Operand:
            if not isinstance(atom, Literal):
                return known[atom]
            value = np.array(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return hoisted(value) if hoists and not _stays_literal(value, is_exponent) else value

        for equation in jaxpr.eqns:
            is_power = internals.is_power(equation)
            operands = [find(atom, is_power and i == 1) for i, atom in enumerate(equation.invars)]
            if (body := internals.jitted_body(equation)) and not internals.known_smoothness(equation):
                outputs = write_out(body, operands, not internals.is_from_jax(body.jaxpr))
            else:
                outputs = add(equation, operands)
            known.update(zip(equation.outvars, outputs, strict=True))
        return [find(atom) for atom in jaxpr.outvars]

    results = write_out(closed, [Slot("values", position) for position in range(count)], True)
    arguments = tuple(closed.in_avals)
    types = tuple((getattr(one, "shape", None), str(getattr(one, "dtype", None))) for one in arguments)
    keys = tuple((step.form, hashable(step.operands)) for step in steps)
    return Program(arguments, tuple(steps), tuple(results), (types, keys, hashable(results)))
