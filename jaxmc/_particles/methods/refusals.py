"""The pairs of features that do not go together, each with its reason."""

import jax
import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.values import is_traced
from jaxmc._model.equation import Equation
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._problem.plan import MULTILEVEL


def refusal(equation: Equation, method: str, sampler: str, grid: bool = True) -> str:
    """Why these options cannot run this equation, and what to change; or "" if they can."""
    if sampler != "auto" and (reason := SAMPLERS[sampler].refusal(equation, method)):
        return f'sampler="{sampler}" {reason}. Use sampler="sobol".'
    for one in equation.interactions:
        if one.needs_probability and method in MULTILEVEL:
            return (
                f"{method} makes a signed measure, under which {type(one).__name__} has no meaning: it "
                'would divide by a mass that can be zero or negative. Use method="particles" or "picard".'
            )
        if not (grid or one.exact_pairs):
            return f"{type(one).__name__} is computed on a grid, which grid=False forbids. Leave it out."
    return ""


def check_start(equation: Equation, outside: np.ndarray) -> None:
    """Refuse a start outside the walls, given the share of the initial law that lies beyond each."""
    for event, share in zip(equation.events, outside, strict=True):
        event.check_start(share)


def without_gradient(equation: Equation) -> Equation:
    """The equation, which refuses to be differentiated if a path's derivative would be wrong."""
    names = sorted({type(event).__name__ for event in equation.events if not event.differentiable})
    leaves, structure = jax.tree.flatten(equation)
    traced = {i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf)}
    if not names or not traced:
        return equation

    def refuse(*_: object) -> tuple[object, object]:
        raise ModelError(
            f"A gradient through {' and '.join(names)} is refused: a parameter changes which particles it "
            "acts on, and a path's derivative does not see that, so it would be wrong. Take differences "
            "of runs with one key, as calibrate does."
        )

    guard = jax.custom_jvp(lambda same: same)
    guard.defjvp(refuse)
    traced = guard(traced)
    return jax.tree.unflatten(structure, [traced.get(i, leaf) for i, leaf in enumerate(leaves)])  # type: ignore[no-any-return]
