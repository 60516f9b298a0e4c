"""Checks for habits from NumPy that would run here without an error, but mean something else."""

import difflib
import inspect
import itertools
import os
import random
import re
import warnings
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.internals import Idiom
from jaxmc._jax.tracing.evaluation import schedule
from jaxmc._jax.tracing.function import Function, functions_in
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.program import hashable
from jaxmc._jax.tracing.values import is_traced
from jaxmc._model.equation import Equation
from jaxmc._model.initial import Point

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_MANY_SAMPLES = 50
_MANY_ENTRIES = 100
"""So many entries that are computed in different ways can take ten seconds to compile."""

_repeatable: set[Hashable] = set()
"""Hashes of the functions that gave the same numbers twice, so that later solves trace them only once."""


def _warn(message: str) -> None:
    """Warn at the line of the user's code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE) or "contextlib" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _generator_states(function: object) -> Hashable:
    """The states of the global random generators, and of those that a function names."""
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


def _check_callbacks(name: str, traced: Function) -> None:
    """Refuse a callback that cannot be mapped over the particles. One of t or p alone need not be."""
    axes = tuple(None if one in ("t", "m", "p") else 0 for one in traced.names)
    if 0 not in axes or not traced.shows(Idiom.CALLBACK_WITHOUT_VMAP):
        return
    examples = [
        jax.ShapeDtypeStruct(one.shape if axis is None else (2, *one.shape), one.dtype)
        for one, axis in zip(traced.program.arguments, axes, strict=True)
    ]
    try:
        jax.eval_shape(jax.vmap(traced, axes), *examples)
    except NotImplementedError:
        raise ModelError(
            f"{name} calls jax.pure_callback without vmap_method, but it runs on many particles at once. "
            'Pass vmap_method="expand_dims" if the callback takes arrays with further leading axes, as '
            'NumPy\'s functions do. If not, pass "sequential", which is slow.'
        ) from None


def review_function(function: object, name: str, traced: Function, again: Callable[[], Function]) -> None:
    """Refuse, or warn of, a function that was written for all the particles at once."""
    _check_draws(function, name, traced, again)
    _check_callbacks(name, traced)
    if traced.shows(Idiom.QUANTILE_OF_ONE_NUMBER):
        seen = f"{name} takes a quantile of one number, which is that number: it never sees the whole law."
        if name in ("observable", "statistic"):
            raise ModelError(f"{seen} For a quantile of the law, use jaxmc.solve_law(...).quantile(q).")
        _warn(f"{seen} For a particle's rank in the law, set interaction=jaxmc.Tail() and use m.")
    if not traced.shows(Idiom.MEAN_OF_ONE_NUMBER):
        return
    takes_variance = traced.shows(Idiom.VARIANCE_OF_ONE_NUMBER)
    if name in ("observable", "statistic") and takes_variance:
        raise ModelError(
            f"{name} takes the variance of one number, which is 0: it never sees the cloud of particles. For "
            "the variance of the law, pass the observable lambda x: jnp.array([x, x**2]) and "
            "statistic=lambda mean: mean[1] - mean[0]**2."
        )
    if "m" in traced.names or "t" in traced.names or takes_variance:
        _warn(
            f"{name} takes the mean or the variance of one number. It is called for one particle, so "
            "x.mean() is x. For the mean of the law, set interaction=jaxmc.Moments(lambda y, p: y) and use m."
        )


def _check_wide_start(equation: Equation) -> None:
    """Warn of an array of samples that was given as one state of many components."""
    if not isinstance(equation.initial, Point) or is_traced(start := equation.initial.state):
        return
    if start.size < _MANY_SAMPLES or np.ptp(start) == 0:
        return
    dynamics = functions_in((equation.drift, equation.diffusion, equation.interactions))
    mixes = any(one.shows(Idiom.MIXES_COMPONENTS) for one in dynamics)
    arrays = [*equation.params, *(constant for one in dynamics for constant in one.constants)]
    if not mixes and not any(start.size in np.shape(array) for array in arrays):
        _warn(
            f"initial is a vector of {start.size} numbers, so every particle has {start.size} components, "
            "which never meet. If these are samples of a scalar state, write initial=jaxmc.Samples(array)."
        )


def _is_typo(word: str, other: str) -> bool:
    """Whether one name looks like a typo for another, and not like its sibling, as in rate_x or rate2."""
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
    read = {i for i in names if i in params.fallen_back or any(one.reads_part(i, "p") for one in functions)}
    for unread, used in itertools.product(names.keys() - read, read):
        if _is_typo(names[unread], names[used]):
            _warn(
                f"Nothing reads params[{names[unread]!r}]. Did you mean {names[used]!r}? "
                "Correct the name, or remove it."
            )


def _check_long_dict(equation: Equation) -> None:
    count = len(equation.traits.observed.entries)
    if count >= _MANY_ENTRIES and len(schedule(equation.observable.program)) >= count:
        _warn(
            f"observable returns a dict of {count} entries that must be compiled one by one. That is slow, "
            "and max_seconds cannot cut it short. Compute them as one array, as in x ** jnp.arange(300.0)."
        )


def review_equation(equation: Equation, params: Params) -> None:
    """Warn of a start, an observable or a parameter that is unlikely to be what was meant."""
    _check_wide_start(equation)
    _check_long_dict(equation)
    _check_unread(equation, params)
