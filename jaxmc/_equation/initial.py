"""Initial laws."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._equation.values import finite_array, is_traced, register
from jaxmc._errors import ModelError
from jaxmc._interactions.calls import real

# A least-squares fit of √2 erf⁻¹(u) / u in powers of √(2 - log(1 - u²)) - 2.5, good to 2e-7.
_NORMAL_SERIES = (
    *(2.70880411, 1.58896234, 0.0585705808, -0.120443431, 0.0680179768),
    *(4.48907636e-3, -0.0270171584, 8.76152732e-3, 6.91215843e-3, -4.96970501e-3),
    *(-8.42697515e-4, 1.4507124e-3, -1.21643182e-4, -1.91839208e-4, 4.72912984e-5),
)


def standard_normal(uniform: Array) -> Array:
    """The standard normal of the same rank as a uniform number on (-1, 1).

    In float32 one polynomial, summed in pairs so that its terms overlap, is twice as fast as `erf_inv`.
    """
    if uniform.dtype != np.float32:
        return math.sqrt(2) * jax.lax.erf_inv(uniform)
    power = jnp.sqrt(2 - jnp.log((1 - uniform) * (1 + uniform))) - 2.5
    terms: list[Any] = list(_NORMAL_SERIES)
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return uniform * terms[0]


class Initial(abc.ABC):
    """A law that turns a few uniform numbers, which may be Sobol points, or a key into a state."""

    @property
    def dimensions(self) -> int:
        """How many uniform numbers one draw takes."""
        return 0

    @abc.abstractmethod
    def draw(self, uniform: Float[Array, " dimensions"], key: Array, params: Any) -> Array:
        """One state, from numbers that are uniform on (-1, 1)."""


class _Componentwise(Initial):
    """A law with two parameters that broadcast to the shape of the state."""

    def _broadcast_fields(self) -> None:
        law = type(self).__name__
        fields = {name: finite_array(value, f"{law}'s {name}") for name, value in vars(self).items()}
        try:
            shape = np.broadcast_shapes(*(value.shape for value in fields.values()))
        except ValueError:
            shapes = " and ".join(f"{name} of shape {value.shape}" for name, value in fields.items())
            raise ModelError(f"{law} got {shapes}. Give scalars or vectors of one length.") from None
        vars(self).update({name: value + np.zeros(shape, value.dtype) for name, value in fields.items()})

    @property
    def dimensions(self) -> int:
        return math.prod(jax.tree.leaves(self)[0].shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Normal(_Componentwise):
    """Independent normal components. `std` is a standard deviation, and may be zero."""

    mean: Any = 0.0
    std: Any = 1.0

    def __post_init__(self) -> None:
        self._broadcast_fields()
        if not is_traced(self.std) and (self.std < 0).any():
            raise ModelError(f"Normal's std is a standard deviation and cannot be negative: {self.std}.")

    def draw(self, uniform: Array, key: Array, params: Any) -> Array:
        return self.mean + self.std * standard_normal(uniform).reshape(self.mean.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Uniform(_Componentwise):
    """Independent components, uniform between `low` and `high`."""

    low: Any = 0.0
    high: Any = 1.0

    def __post_init__(self) -> None:
        self._broadcast_fields()
        if not is_traced(self) and (self.low > self.high).any():
            raise ModelError(f"Uniform's low, {self.low}, is above its high, {self.high}. Swap them.")

    def draw(self, uniform: Array, key: Array, params: Any) -> Array:
        return self.low + (self.high - self.low) * (uniform.reshape(self.low.shape) + 1) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Samples(Initial):
    """The empirical law of `array`, of shape (n,) or (n, d): each particle starts from one row."""

    array: Any

    def __post_init__(self) -> None:
        array = finite_array(self.array, "Samples' array")
        if array.ndim not in (1, 2) or not array.size:
            raise ModelError(f"Samples takes one state per row, of shape (n,) or (n, d), not {array.shape}.")
        if not is_traced(array):
            # In order, evenly spread uniform numbers give evenly spread states.
            array = array[np.argsort(array.reshape(len(array), -1)[:, 0], kind="stable")]
        vars(self)["array"] = array

    @property
    def dimensions(self) -> int:
        return 1

    def draw(self, uniform: Array, key: Array, params: Any) -> Array:
        row = ((uniform[0] + 1) / 2 * len(self.array)).astype(jnp.int32)
        return jnp.asarray(self.array)[jnp.minimum(row, len(self.array) - 1)]


@dataclasses.dataclass(frozen=True, eq=False)
class Point(Initial):
    """All particles start from one state."""

    state: Any

    def draw(self, uniform: Array, key: Array, params: Any) -> Array:
        return real(self.state)


@dataclasses.dataclass(frozen=True)
class Drawn(Initial):
    """The law of a user's function of a key and the parameters."""

    function: Callable[[Array, Any], Any]

    def draw(self, uniform: Array, key: Array, params: Any) -> Array:
        return real(self.function(key, params))


def as_initial(initial: Any) -> Initial:
    """Any of the forms that `Model` accepts, as a law."""
    if isinstance(initial, Initial):
        return initial
    return Drawn(initial) if callable(initial) else Point(finite_array(initial, "initial"))


register(Normal, ("mean", "std"))
register(Uniform, ("low", "high"))
register(Samples, ("array",))
register(Point, ("state",))
register(Drawn, (), ("function",))
