"""Trace a model's functions once, to learn their shapes and to explain their mistakes."""

import dataclasses
import hashlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxmc._equation.initial import Drawn
from jaxmc._equation.model import Model, Observable
from jaxmc._equation.values import float_type
from jaxmc._errors import ModelError
from jaxmc._interactions.base import Interaction
from jaxmc._interactions.kernel import Kernel
from jaxmc._interactions.moments import Moments

_TRACING_FIXES = {
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `and`, `or`, `min` or `max` on a traced value. "
        "Use jnp.where(condition, a, b), & and |, or jnp.minimum and jnp.maximum."
    ),
    jax.errors.TracerArrayConversionError: (
        "calls NumPy on a traced value. Use jax.numpy (jnp.sin, jnp.array, ...) in its place."
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a plain Python number from a traced value, as float() and the math module do. "
        "Use jax.numpy in its place."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a traced value as a Python integer. Let the function close over sizes and counts."
    ),
}


@dataclasses.dataclass(frozen=True)
class Traits:
    """What tracing tells about a model and an observable."""

    state: tuple[int, ...]
    noises: int
    """How many Brownian motions drive one particle."""
    output: tuple[int, ...]
    uses_time: bool
    fingerprint: str
    """Equal for functions that compute the same thing, even if they are different objects."""


def _identity(x: Any) -> Any:
    return x


def observable_of(model: Model, observable: Observable | None) -> Observable:
    """The observable given, or else the model's own, or else the state."""
    chosen = next(one for one in (observable, model.observable, _identity) if one is not None)
    _check_arguments(chosen, "observable", {"x": None})
    return chosen


def _check_arguments(function: Any, name: str, arguments: dict[str, Any]) -> None:
    wanted = f"({', '.join(arguments)})"
    if not callable(function):
        raise ModelError(f"{name} must be a function of {wanted}, not {function!r}.")
    try:
        signature = inspect.signature(function)
    except ValueError:
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ModelError(
            f"{name} takes ({', '.join(signature.parameters)}), but it is called with {wanted}. "
            f"Write it as lambda {', '.join(arguments)}: ..., even if it ignores some of them."
        ) from None


def _trace(function: Any, name: str, **arguments: Any) -> Any:
    """The jaxpr of a function that must return one real array."""
    _check_arguments(function, name, arguments)

    def checked(*inputs: Any) -> Any:
        result = function(*inputs)
        if result is None or isinstance(result, dict | str):
            raise ModelError(f"{name} must return a number or an array, not {type(result).__name__}.")
        if jnp.iscomplexobj(array := jnp.asarray(result)):
            raise ModelError(f"{name} returns complex numbers. Stack their real and imaginary parts.")
        return array

    try:
        return jax.make_jaxpr(checked)(*arguments.values())
    except ModelError:
        raise
    except Exception as error:
        for kind, fix in _TRACING_FIXES.items():
            if isinstance(error, kind):
                raise ModelError(f"{name} {fix}") from error
        shapes = ", ".join(
            f"{label} = {jax.tree.map(lambda leaf: f'shape {leaf.shape}', value)}"
            for label, value in arguments.items()
        )
        raise ModelError(
            f"{name} failed with {type(error).__name__}: {str(error).partition(chr(10))[0]} "
            f"It is called for one particle, with {shapes}. Check that it fits these."
        ) from error


def _uses(traced: Any, position: int) -> bool:
    variable = traced.jaxpr.invars[position]
    operands = [*traced.jaxpr.outvars, *(one for eqn in traced.jaxpr.eqns for one in eqn.invars)]
    return any(one is variable for one in operands)


def _digest(traced: Any, update: Callable[[bytes], None]) -> None:
    """Feed a hash with the constants of a jaxpr, which its printed form leaves out."""
    jaxpr = getattr(traced, "jaxpr", traced)
    literals = [one.val for eqn in jaxpr.eqns for one in eqn.invars if isinstance(one, Literal)]
    for constant in (*getattr(traced, "consts", ()), *literals):
        if isinstance(constant, jax.core.Tracer):
            continue
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                _digest(inner, update)


def _trace_term(interaction: Interaction, x: Any, params: Any) -> Any:
    if isinstance(interaction, Moments):
        return _trace(interaction.f, "The function in Moments", y=x, p=params)
    if isinstance(interaction, Kernel):
        return _trace(interaction.k, "The function in Kernel", x=x, y=x, p=params)
    return _trace(interaction.term, type(interaction).__name__, x=x, y=x, p=params)


def _count_noises(shape: tuple[int, ...], state: tuple[int, ...]) -> int:
    size = math.prod(state)
    if shape in ((), (size,)):
        return size
    if len(shape) == 2 and shape[0] == size and shape[1]:
        return shape[1]
    raise ModelError(
        f"diffusion returns shape {shape}, but the state has shape {state}. Return a scalar or ({size},) "
        f"for independent noise in each component, or ({size}, r) for a matrix on r Brownian motions."
    )


def inspect_model(model: Model, observable: Observable) -> Traits:
    """The traits of a numeric model, or a `ModelError` that names the function at fault."""

    def array(shape: tuple[int, ...]) -> Any:
        return jax.ShapeDtypeStruct(shape, float_type())

    def shape_of(traced: Any) -> tuple[int, ...]:
        return tuple(traced.out_avals[0].shape)

    p, t = model.params, array(())
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    if isinstance(model.initial, Drawn):
        start = _trace(model.initial.function, "initial", key=key, p=p)
    else:
        uniform = array((model.initial.dimensions,))
        start = jax.make_jaxpr(lambda law, u: law.draw(u, None, None))(model.initial, uniform)
    state = shape_of(start)
    if len(state) > 1 or 0 in state:
        raise ModelError(
            f"initial gives a state of shape {state}, but a state is a scalar or a vector. "
            "Flatten it; or, to start from a cloud of particles, wrap it in jaxmc.Samples."
        )
    x = array(state)
    parts, structure = jax.tree.flatten(model.interaction)
    terms = [_trace_term(part, x, p) for part in parts]
    m = jax.tree.unflatten(structure, [array(shape_of(term)) for term in terms])
    drift = _trace(model.drift, "drift", t=t, x=x, m=m, p=p)
    if shape_of(drift) != state and (shape_of(drift) or (math.prod(state) > 1 and _uses(drift, 1))):
        raise ModelError(
            f"drift returns shape {shape_of(drift)}, but the state has shape {state}. "
            "Return one number for each component of x, and check the shape of initial."
        )
    diffusion = _trace(model.diffusion, "diffusion", t=t, x=x, m=m, p=p)
    output = _trace(observable, "observable", x=x)
    if 0 in shape_of(output):
        raise ModelError("observable returns an empty array. Return at least one number.")
    guesses = [] if model.guess is None else [_trace(model.guess, "guess", key=key, t=t, p=p)]
    if guesses and shape_of(guesses[0]) != state:
        raise ModelError(f"guess returns shape {shape_of(guesses[0])}. Return a state, of shape {state}.")

    kinds = [type(one).__qualname__ for one in (*parts, model.initial)]
    digest = hashlib.sha256(repr((kinds, structure, jax.tree.structure(p))).encode())
    for traced in (start, *terms, drift, diffusion, output, *guesses):
        digest.update(str(traced).encode())
        _digest(traced, digest.update)
    noises = _count_noises(shape_of(diffusion), state)
    return Traits(state, noises, shape_of(output), _uses(drift, 0) or _uses(diffusion, 0), digest.hexdigest())
