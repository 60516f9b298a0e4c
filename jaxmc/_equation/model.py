"""The equation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxmc._equation.initial import as_initial
from jaxmc._equation.values import float_type, is_traced, numeric_params, one_of, positive, rebuild
from jaxmc._errors import ModelError
from jaxmc._interactions.base import Interaction

Coefficient = Callable[[Array, Array, Any, Any], Any]
Observable = Callable[[Array], Any]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """dX = drift(t, X, m, p) dt + diffusion(t, X, m, p) dW, where m depends on the law of X.

    Write every function for one particle, with `jax.numpy`. A model is an immutable pytree whose
    leaves are its parameters, its horizon and the numbers in its initial law.

    Attributes:
        drift: returns an array of the shape of x.
        diffusion: returns a scalar or (d,) for independent noise in each component, or a (d, r)
            matrix that acts on r Brownian motions.
        initial: a number, a vector, `Normal`, `Uniform`, `Samples`, or a function `(key, p) -> x`.
        horizon: the final time T.
        interaction: `Moments`, `Kernel`, `Tail`, a dict of these, or None. It defines m.
        params: any pytree of numbers and arrays, passed to the functions as p.
        observable: the function of x that is used when a call names none. By default, x itself.
        guess: `(key, t, p) -> x`, a draw from the law at time t with which the Picard methods
            start. By default they start from the initial law held still.
    """

    drift: Coefficient
    diffusion: Coefficient
    initial: Any
    horizon: Any
    interaction: Any = None
    params: Any = None
    observable: Observable | None = None
    guess: Callable[[Array, Array, Any], Any] | None = None

    def __post_init__(self) -> None:
        for name in ("drift", "diffusion"):
            if not callable(value := getattr(self, name)):
                raise ModelError(
                    f"{name} must be a function of (t, x, m, p), not {value!r}. "
                    f"For a constant, write {name}=lambda t, x, m, p: 1.0."
                )
        parts = self.interaction.values() if isinstance(self.interaction, dict) else [self.interaction]
        if self.interaction is not None and not all(isinstance(part, Interaction) for part in parts):
            raise ModelError(
                "interaction must be Moments(f), Kernel(k), Tail(), a dict of these, or None, "
                f"not {self.interaction!r}. Wrap a function of (y, p) in Moments, and of (x, y, p) in Kernel."
            )
        if not is_traced(self.horizon):
            positive(self.horizon, "horizon")
        as_initial(self.initial)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some fields changed."""
        for name in changes:
            one_of(name, vars(self), "Model field")
        return dataclasses.replace(self, **changes)


def numeric(model: Any) -> Model:
    """The model as the engines take it: a law for its start, and arrays of the working precision."""
    if not isinstance(model, Model):
        hint = " Call it to make the model." if callable(model) else ""
        raise ModelError(f"Expected a jaxmc.Model, not {model!r}.{hint}")

    def cast(leaf: Any) -> Any:
        return leaf.astype(float) if is_traced(leaf) else np.asarray(leaf, float_type())

    changes = {
        "initial": jax.tree.map(cast, as_initial(model.initial)),
        "horizon": cast(model.horizon),
        "params": numeric_params(model.params),
    }
    return rebuild(Model, vars(model) | changes)


def _flatten(model: Model) -> tuple[list[tuple[Any, Any]], Any]:
    traced = ["params", "horizon"] + ([] if callable(model.initial) else ["initial"])
    static = {name: value for name, value in vars(model).items() if name not in traced}
    leaves, structure = jax.tree.flatten(static)
    children = [(jax.tree_util.GetAttrKey(name), getattr(model, name)) for name in traced]
    return children, (tuple(traced), tuple(leaves), structure)


def _unflatten(fixed: Any, children: Any) -> Model:
    traced, leaves, structure = fixed
    return rebuild(Model, structure.unflatten(leaves) | dict(zip(traced, children, strict=True)))


jax.tree_util.register_pytree_with_keys(Model, _flatten, _unflatten)
