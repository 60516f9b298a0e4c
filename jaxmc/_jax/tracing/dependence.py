"""How a program's results depend on some of its arguments. Where that is unclear, the worse is said."""

import enum
import functools
from collections.abc import Sequence

import jax.numpy as jnp

from jaxmc._jax.tracing.program import Operand, Program, Slot, Step, whole_call


class Dependence(enum.IntEnum):
    """From the mildest to the worst, so that the dependence of a sum is the largest of its terms'."""

    NONE = 0
    AFFINE = 1
    SMOOTH = 2
    ROUGH = 3
    JUMPS = 4


_NAMES = {
    Dependence.AFFINE: "add add_any sub neg reduce_sum cumsum convert_element_type copy real imag complex "
    "conj reshape squeeze broadcast_in_dim transpose rev slice split concatenate stack unstack tile pad "
    "select_n gather dynamic_slice dynamic_update_slice scatter scatter-add fft",
    Dependence.ROUGH: "abs max min clamp reduce_max reduce_min cummax cummin sort top_k sqrt rsqrt cbrt "
    "asin acos acosh",
    Dependence.JUMPS: "sign floor ceil round rem atan2 nextafter pure_callback io_callback ffi_call get swap",
}
_OF_PRIMITIVE = {name: level for level, names in _NAMES.items() for name in names.split()}


def _own(step: Step, inputs: list[Dependence]) -> Dependence:
    """What a primitive adds to the dependence of its operands."""
    name = step.equation.primitive.name
    if name in ("mul", "dot_general"):
        return Dependence.SMOOTH if all(inputs) else Dependence.AFFINE
    if name == "div":
        return Dependence.SMOOTH if inputs[1] else Dependence.AFFINE
    if name == "pow" and inputs[0]:
        exponent = step.operands[1]
        return Dependence.ROUGH if isinstance(exponent, Slot) or exponent.real % 1 else Dependence.SMOOTH
    if kind := whole_call(step.equation):
        return Dependence[kind.upper()]
    return _OF_PRIMITIVE.get(name, Dependence.JUMPS if step.inner else Dependence.SMOOTH)


def _after(step: Step, inputs: list[Dependence]) -> list[Dependence]:
    name, outputs = step.equation.primitive.name, step.equation.outvars
    worst = max(inputs, default=Dependence.NONE)
    if not worst:
        return [Dependence.NONE] * len(outputs)
    if name == "cond":
        branches = [_results(branch, inputs[1:]) for branch in step.inner]
        return [max(inputs[0], *levels) for levels in zip(*branches, strict=True)]
    if name == "scan":
        # Whatever is carried may come to depend on any operand.
        (body,) = step.inner
        widened = [
            worst if _is_continuous(one) else own for one, own in zip(body.arguments, inputs, strict=True)
        ]
        return [max(worst, Dependence.SMOOTH, *_results(body, widened))] * len(outputs)
    if name in ("custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2") and not whole_call(
        step.equation
    ):
        return _results(step.inner[0], inputs)
    level = max(worst, _own(step, inputs))
    return [level if _is_continuous(one.aval) else Dependence.JUMPS for one in outputs]


def _is_continuous(aval: object) -> bool:
    return jnp.issubdtype(getattr(aval, "dtype", bool), jnp.inexact)


def _results(program: Program, arguments: Sequence[Dependence]) -> list[Dependence]:
    values = list(arguments)

    def read(operands: tuple[Operand, ...]) -> list[Dependence]:
        return [
            values[one.position] if isinstance(one, Slot) and one.store == "values" else Dependence.NONE
            for one in operands
        ]

    for step in program.steps:
        values += _after(step, read(step.operands))
    return read(program.results)


@functools.lru_cache(maxsize=1024)
def dependence(program: Program, positions: tuple[int, ...]) -> Dependence:
    """How the results depend on the arguments at `positions`, taken together."""
    return max(_results(program, [Dependence(i in positions) for i in range(len(program.arguments))]))
