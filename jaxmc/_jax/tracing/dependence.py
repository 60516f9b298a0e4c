"""How a program's results depend on some of its arguments. In doubt, the rougher answer is given."""

import enum
import functools
from collections.abc import Sequence

import jax.numpy as jnp

from jaxmc._jax import internals
from jaxmc._jax.internals import Op
from jaxmc._jax.tracing.program import Operand, Program, Slot, Step


class Dependence(enum.IntEnum):
    """From the mildest to the worst, so that the dependence of a sum is the largest of its terms'."""

    NONE = 0
    SMOOTH = 1
    ROUGH = 2
    """Continuous, but perhaps with a kink or a fractional power."""
    JUMPS = 3


def _of_primitive(step: Step, inputs: list[Dependence]) -> Dependence:
    """The dependence of a primitive on its own operands. One that is not known to be smooth is rough."""
    name = internals.op(step.equation)
    if name == Op.POWER and inputs[0]:
        exponent = step.operands[1]
        return Dependence.ROUGH if isinstance(exponent, Slot) or exponent.real % 1 else Dependence.SMOOTH
    if known := internals.known_smoothness(step.equation):
        return Dependence[known.upper()]
    if name in internals.SMOOTH:
        return Dependence.SMOOTH
    return Dependence.JUMPS if name in internals.DISCONTINUOUS or step.inner else Dependence.ROUGH


def _after(step: Step, inputs: list[Dependence]) -> list[Dependence]:
    """The dependence of a step's results, given that of its operands."""
    name, outputs = internals.op(step.equation), step.equation.outvars
    worst = max(inputs, default=Dependence.NONE)
    if not worst:
        return [Dependence.NONE] * len(outputs)
    if name == Op.BRANCH:
        branches = [_results(branch, inputs[1:]) for branch in step.inner]
        return [max(inputs[0], *levels) for levels in zip(*branches, strict=True)]
    if name == Op.SCAN:
        # Whatever is carried may come to depend on any operand.
        (body,) = step.inner
        widened = [
            worst if _is_continuous(one) else own for one, own in zip(body.arguments, inputs, strict=True)
        ]
        return [max(worst, *_results(body, widened))] * len(outputs)
    if name in internals.WRAPPERS and not internals.known_smoothness(step.equation):
        return _results(step.inner[0], inputs)
    level = max(worst, _of_primitive(step, inputs))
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
