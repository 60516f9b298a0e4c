"""From a model to an equation: trace each function once, and check that they fit together."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.function import Function, functions_in
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.structure import MeanFieldForm, Structure
from jaxmc._jax.tracing.tracer import Tracer, accepts, check_arguments
from jaxmc._jax.tracing.values import finite_array, working
from jaxmc._model import habits
from jaxmc._model.equation import Equation, Traits
from jaxmc._model.events.base import check_apart
from jaxmc._model.initial import as_initial
from jaxmc._model.interactions.base import Interaction
from jaxmc._model.model import Model, Observable, events_of

_ARGUMENTS = ("t", "x", "m", "p")


def param_leaves(params: object) -> list[Array]:
    """What `Equation.params` is for a model with these parameters."""
    with jax.transfer_guard("allow"):
        return Params(params).leaves


def _drift(tracer: Tracer, model: Model) -> Function:
    drift, state = tracer(model.drift, "drift", *_ARGUMENTS), tracer.state
    if drift.shape == state:
        return drift
    if drift.shape or (math.prod(state) > 1 and drift.reads("x")):
        raise ModelError(
            f"drift returns shape {drift.shape}, but the state has shape {state}. "
            "Return one number for each component of x, and check the shape of initial."
        )
    return tracer(
        lambda *inputs: jnp.broadcast_to(jnp.asarray(model.drift(*inputs)), state), "drift", *_ARGUMENTS
    )


def _noise(tracer: Tracer, model: Model, name: str) -> tuple[Function | None, int, bool]:
    """A diffusion, the number of its Brownian motions, and whether it is a matrix."""
    if (given := getattr(model, name)) is None:
        return None, 0, False
    constant = None if callable(given) else finite_array(given, name)
    noise = tracer(given if constant is None else lambda *_: constant, name, *_ARGUMENTS)
    shape, size = noise.shape, math.prod(tracer.state)
    if shape in ((), (size,)):
        return noise, size, False
    if len(shape) == 2 and shape[0] == size and shape[1]:
        return noise, shape[1], True
    raise ModelError(
        f"{name} {'returns' if constant is None else 'has'} shape {shape}, but the state has shape "
        f"{tracer.state}. Give a scalar or ({size},) for independent noise in each component, or ({size}, r) "
        "for a matrix on r Brownian motions."
    )


def _observable(tracer: Tracer, given: Observable | None) -> tuple[Function, Structure]:
    function: Callable[..., object] = (lambda x: x) if given is None else given
    if callable(function) and not accepts(function, 1) and accepts(function, 4):
        return tracer.structured(function, "observable", *_ARGUMENTS)
    try:
        check_arguments(function, "observable", "x")
    except ModelError as error:
        raise ModelError(f"{error} It may also take (t, x, m, p).") from None
    traced, structure = tracer.structured(function, "observable", "x")
    return traced.replace(given=tracer.arguments(*_ARGUMENTS)), structure


def _guess(tracer: Tracer, model: Model) -> Function | None:
    if model.guess is None:
        return None
    guess = tracer(model.guess, "guess", "key", "t", "p")
    if guess.shape != tracer.state:
        raise ModelError(f"guess returns shape {guess.shape}. Return a state, of shape {tracer.state}.")
    return guess


@jax.transfer_guard("allow")
def freeze(
    model: Model,
    observable: Observable | None = None,
    statistic: Callable[..., object] | None = None,
    *,
    iterates: bool = True,
) -> Equation:
    """Trace a model into an `Equation`, or raise a `ModelError` that names what is wrong with it.

    The observable is the one given, or else the model's own, or else the state. Only a method that
    `iterates` reads the model's guess.
    """
    if not isinstance(model, Model):
        hint = " Call it to make the model." if callable(model) else ""
        raise ModelError(f"Expected a jaxmc.Model, not {model!r}.{hint}")
    tracer = Tracer(Params(model.params), review=habits.review_function)
    tracer.initial = initial = as_initial(model.initial).frozen(tracer)
    tracer.state = state = initial.shape
    if len(state) > 1 or 0 in state:
        raise ModelError(
            f"initial gives a state of shape {state}, but a state is a scalar or a vector. "
            "Flatten it; or, to start from a cloud of particles, wrap it in jaxmc.Samples."
        )
    given, tree = jax.tree.flatten(model.interaction, lambda node: isinstance(node, Interaction))
    interactions = tuple(one.frozen(tracer) for one in given)
    tracer.field = MeanFieldForm(
        tree, tuple(one.shape for one in interactions), tuple(one.is_complex for one in interactions)
    )
    drift = _drift(tracer, model)
    diffusion, noises, matrix_noise = _noise(tracer, model, "diffusion")
    common, common_noises, matrix_common = _noise(tracer, model, "common_diffusion")
    events = tuple(one.frozen(tracer) for one in sorted(events_of(model), key=lambda one: one.turn))
    check_apart(events)
    for one in interactions:
        if one.needs_losses and not any(event.loses for event in events):
            raise ModelError(
                f"{type(one).__name__} counts absorptions and resets, but the model has nothing to count. "
                "Give it boundary=Absorb(...) or boundary=Reset(...)."
            )
    observing, observed = _observable(tracer, model.observable if observable is None else observable)
    reduced, answer = None, observed
    if statistic is not None:
        reduced, answer = tracer.structured(statistic, "statistic", "mean", mean=observed)
    uses_time = any(one.reads("t") for one in functions_in((drift, diffusion, common, interactions, events)))
    equation = Equation(
        drift=drift,
        diffusion=diffusion,
        common_diffusion=common,
        initial=initial,
        horizon=working(model.horizon),
        params=tracer.params.leaves,
        interactions=interactions,
        events=events,
        observable=observing,
        statistic=reduced,
        guess=_guess(tracer, model) if iterates else None,
        traits=Traits(
            state,
            noises,
            common_noises,
            matrix_noise,
            matrix_common,
            observed,
            answer,
            tracer.field,
            uses_time,
        ),
    )
    habits.review_equation(equation, tracer.params)
    return equation
