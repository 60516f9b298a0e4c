"""The equation, as the user writes it."""

import dataclasses
import enum
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
from jaxtyping import Array, ArrayLike

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.program import hashable
from jaxmc._jax.tracing.values import finite_array, is_traced, one_of, positive, rebuild
from jaxmc._model.distributions import is_distribution
from jaxmc._model.events.base import Boundary, Event
from jaxmc._model.events.jumps import Jumps
from jaxmc._model.initial import as_initial
from jaxmc._model.interactions.base import Interaction

Coefficient = Callable[[Array, Array, Any, Any], Any]
Observable = Callable[[Array], Any] | Coefficient


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """dX = drift(t, X, m, p) dt + diffusion(t, X, m, p) dW, where m depends on the law of X.

    Write every function for one particle, with `jax.numpy`. A model is an immutable pytree whose leaves
    are its numbers: the parameters, the horizon, and those of its initial law, constant noise and walls.

    Attributes:
        drift: returns an array of the shape of x.
        diffusion: a constant or a function. A scalar or (d,) is independent noise in each component, and a
            (d, r) matrix acts on r Brownian motions. Left out, there is no noise.
        initial: a number, a vector, `Normal`, `Uniform`, `Samples`, `Transformed`, a frozen SciPy
            distribution, or a function `(key, p) -> x`.
        horizon: the final time T, or `math.inf` for the stationary state.
        interaction: one such as `Moments` or `Kernel`, a dict of them, or None. It defines m.
        params: any pytree, dataclass or pandas Series, passed to the functions as p. Leaves that are not
            numbers are static.
        observable: the function of x, or of (t, x, m, p), that is used when a call names none. By default,
            x itself.
        guess: `(key, t, p) -> x`, a draw from the law at time t with which the Picard methods
            start. By default they start from the initial law held still.
        common_diffusion: like `diffusion`, on Brownian motions that all particles share.
        boundary: `Reflect`, `Absorb`, `Reset`, `Periodic`, or a tuple of them.
        jumps: `Jumps`, or a tuple of them.
    """

    drift: Coefficient
    diffusion: Coefficient | ArrayLike | None = None
    initial: Any
    horizon: Any
    interaction: Any = None
    params: Any = None
    observable: Observable | None = None
    guess: Callable[[Array, Array, Any], Any] | None = None
    common_diffusion: Coefficient | ArrayLike | None = None
    boundary: Boundary | tuple[Boundary, ...] | None = None
    jumps: Jumps | tuple[Jumps, ...] | None = None

    def __post_init__(self) -> None:
        if not callable(self.drift):
            raise ModelError(
                f"drift must be a function of (t, x, m, p), not {self.drift!r}. "
                "For a constant, write drift=lambda t, x, m, p: 1.0."
            )
        for name in ("diffusion", "common_diffusion"):
            if (value := getattr(self, name)) is not None and not callable(value):
                finite_array(value, f"{name}, if it is not a function of (t, x, m, p),")
        parts = self.interaction.values() if isinstance(self.interaction, dict) else [self.interaction]
        if self.interaction is not None and not all(isinstance(part, Interaction) for part in parts):
            raise ModelError(
                "interaction must be one such as Moments(f), Kernel(k) or Tail(), a dict of them, or None, "
                f"not {self.interaction!r}. Wrap a function of (y, p) in Moments, and of (x, y, p) in Kernel."
            )
        if not is_traced(self.horizon):
            positive(self.horizon, "horizon", allow_infinity=True)
        as_initial(self.initial)
        events_of(self)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some fields changed."""
        params = self.params
        for name in changes:
            is_param = name in params if isinstance(params, Mapping) else hasattr(params, name)
            if is_param and name not in vars(self):
                new = f"model.params | {{{name!r}: ...}}" if isinstance(params, Mapping) else "..."
                raise ModelError(
                    f"{name!r} is in params, and is not a field of Model. Write model.replace(params={new})."
                )
            one_of(name, vars(self), "Model field")
        return dataclasses.replace(self, **changes)


def events_of(model: Model) -> list[Event]:
    """The jumps, then the boundaries."""
    events: list[Event] = []
    for name, kind, wanted in (
        ("jumps", Jumps, "Jumps(rate, size)"),
        ("boundary", Boundary, "Reflect(...), Absorb(...), Reset(...), Periodic(...)"),
    ):
        given = getattr(model, name)
        listed = [] if given is None else given if isinstance(given, tuple | list) else [given]
        if not all(isinstance(one, kind) for one in listed):
            raise ModelError(f"{name} must be {wanted} or a tuple of them, not {given!r}.")
        events += listed
    return events


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A wrapper that hides a function or a string from JAX's transformations, which would refuse it."""

    key: object
    value: object = dataclasses.field(compare=False)


def _hidden(leaf: object) -> object:
    is_static = isinstance(leaf, str | bytes | enum.Enum) or callable(leaf) or is_distribution(leaf)
    return _Static((type(leaf), hashable(leaf)), leaf) if is_static else leaf


_ORDER = tuple(
    dict.fromkeys(["params", "horizon", "initial", *(one.name for one in dataclasses.fields(Model))])
)


def _flatten(model: Model) -> tuple[list[tuple[object, object]], None]:
    return [
        (jax.tree_util.GetAttrKey(name), jax.tree.map(_hidden, getattr(model, name))) for name in _ORDER
    ], None


def _unflatten(_: None, children: Iterable[object]) -> Model:
    def is_hidden(node: object) -> bool:
        return isinstance(node, _Static)

    shown = jax.tree.map(
        lambda leaf: leaf.value if is_hidden(leaf) else leaf, tuple(children), is_leaf=is_hidden
    )
    return rebuild(Model, dict(zip(_ORDER, shown, strict=True)))


jax.tree_util.register_pytree_with_keys(Model, _flatten, _unflatten)
