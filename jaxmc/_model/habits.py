"""Habits from NumPy that run without complaint here, and mean something else."""

import difflib
import inspect
import itertools
import os
import random
import re
import warnings
from collections.abc import Callable, Hashable

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.function import Function, functions_in
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.program import Slot, hashable
from jaxmc._jax.tracing.values import is_traced
from jaxmc._model.equation import Equation
from jaxmc._model.initial import Point

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_MANY_SAMPLES = 50
_MIXING = {"dot_general", "slice", "gather", "dynamic_slice", "concatenate", "reduce_sum", "fft", "cumsum"}

_repeatable: set[Hashable] = set()
"""Hashes of the functions that gave the same numbers twice, so that later solves trace them only once."""


def _warn(message: str) -> None:
    """Point at the line of the user's code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE) or "contextlib" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _generator_states(function: object) -> Hashable:
    """Of the global generators, and of those that a function names."""
    named: list[object] = []
    if inspect.isfunction(function):
        named = [function.__globals__.get(name) for name in function.__code__.co_names]
        named += [cell.cell_contents for cell in function.__closure__ or () if "empty" not in repr(cell)]
    own = [repr(one.bit_generator.state) for one in named if isinstance(one, np.random.Generator)]
    return hashable([np.random.get_state(), random.getstate(), own])


def _numbers(traced: Function) -> Hashable:
    return hashable([one for one in traced.constants if not is_traced(one)])


def _check_draws(function: object, name: str, traced: Function, again: Callable[[], Function]) -> None:
    identity = hash((getattr(function, "__code__", type(function)), traced.program))
    if identity in _repeatable:
        return

    def draws() -> bool:
        before = _generator_states(function)
        return _numbers(again()) != _numbers(traced) or _generator_states(function) != before

    # Another thread may have used a global generator, but hardly three times in step with us.
    if all(draws() for _ in range(3)):
        fix = (
            "Draw from its key, as in jax.random.normal(key)."
            if "key" in traced.names
            else "Put noise in diffusion or jumps, and a particle's own random number in the state."
        )
        if name == "initial":
            fix += " Or give a law: jaxmc.Normal(...), a frozen SciPy distribution, or jaxmc.Samples(draws)."
        raise ModelError(
            f"{name} draws random numbers outside JAX, as np.random and SciPy's rvs do. It is traced once, "
            f"so one draw would serve all particles at all times. {fix}"
        )
    _repeatable.add(identity)


def _averages(traced: Function) -> int:
    """How many means of a lone number a function takes. JAX writes each as a sum over no axes, over 1."""

    def is_one(operand: object) -> bool:
        if isinstance(operand, Slot):
            operand = traced.constants[operand.position] if operand.store == "constants" else None
        return isinstance(operand, np.ndarray) and not operand.shape and bool(operand == 1)

    steps = traced.program.steps
    return sum(
        first.equation.primitive.name == "reduce_sum"
        and not first.equation.params["axes"]
        and second.equation.primitive.name == "div"
        and is_one(second.operands[1])
        for first, second in itertools.pairwise(steps)
    )


def _takes_variance(traced: Function) -> bool:
    """A variance goes on to sum the square of the difference from such a mean."""
    names = " ".join(step.equation.primitive.name for step in traced.program.steps)
    return bool(re.search(r"reduce_sum div sub (square|integer_pow) (\w+ ){0,2}reduce_sum", names))


def review_function(function: object, name: str, traced: Function, again: Callable[[], Function]) -> None:
    """Refuse, or warn of, a function that was written for all the particles at once."""
    _check_draws(function, name, traced, again)
    if not _averages(traced):
        return
    if name in ("observable", "statistic") and _takes_variance(traced):
        raise ModelError(
            f"{name} takes the variance of one number, which is 0: it never sees the cloud of particles. For "
            "the variance of the law, pass the observable lambda x: jnp.array([x, x**2]) and "
            "statistic=lambda mean: mean[1] - mean[0]**2."
        )
    if "m" in traced.names or "t" in traced.names or _takes_variance(traced):
        _warn(
            f"{name} takes the mean or the variance of one number. It is called for one particle, so "
            "x.mean() is x. For the mean of the law, set interaction=jaxmc.Moments(lambda y, p: y) and use m."
        )


def _check_wide_start(equation: Equation) -> None:
    if not isinstance(equation.initial, Point) or is_traced(start := equation.initial.state):
        return
    if start.size < _MANY_SAMPLES or np.ptp(start) == 0:
        return
    dynamics = functions_in((equation.drift, equation.diffusion, equation.interactions))
    mixes = any(step.equation.primitive.name in _MIXING for one in dynamics for step in one.program.steps)
    arrays = [*equation.params, *(constant for one in dynamics for constant in one.constants)]
    if not mixes and not any(start.size in np.shape(array) for array in arrays):
        _warn(
            f"initial is a vector of {start.size} numbers, so every particle has {start.size} components, "
            "which never meet. If these are samples of a scalar state, write initial=jaxmc.Samples(array)."
        )


def _is_slip(word: str, other: str) -> bool:
    """Whether one name looks like a slip for another, and not like its sibling, as in rate_x or rate2."""
    word, other = word.lower(), other.lower()
    stems = {re.sub(r"(_\w|_?\d+)$", "", one) for one in (word, other)}
    siblings = len(stems) == 1 or (word[:-1] == other[:-1] and len(word) < 5)
    near = word[0] == other[0] and difflib.SequenceMatcher(None, word, other).ratio() >= 0.75
    return word == other or (near and not siblings)


def _check_unread(equation: Equation, params: Params) -> None:
    functions = functions_in(equation)
    names = {
        i: found[1]
        for i, name in enumerate(params.names)
        if (found := re.fullmatch(r"params\['(\w+)'\]", name))
    }
    read = {i for i in names if i in params.reread or any(one.reads_part(i, "p") for one in functions)}
    for unread, used in itertools.product(names.keys() - read, read):
        if _is_slip(names[unread], names[used]):
            _warn(
                f"Nothing reads params[{names[unread]!r}]. Did you mean {names[used]!r}? "
                "Correct the name, or remove it."
            )


def review_equation(equation: Equation, params: Params) -> None:
    """Warn of a start or a parameter that is unlikely to be what was meant."""
    _check_wide_start(equation)
    _check_unread(equation, params)
