"""What a function sees in place of a pandas Series or DataFrame, so that it reads entries by label."""

import dataclasses
import numbers
import reprlib
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NoReturn

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.part import Part


def _unknown(key: object, labels: Iterable[object]) -> ModelError:
    return ModelError(
        f"A Series or DataFrame in params is read by label, and {key!r} does not name one of its entries: "
        f"{reprlib.repr(list(labels))}. To read it by position, put its .to_numpy() in params."
    )


class Entries(dict):
    """The entries of a Series, by label or as attributes."""

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def __missing__(self, key: object) -> NoReturn:
        raise _unknown(key, self)


@dataclasses.dataclass(frozen=True, eq=False)
class Labelled(Part):
    """An array whose labels are numbers. As in pandas, `p[2]` is the entry or column labelled 2."""

    values: Array
    labels: tuple[tuple, ...]
    """The labels along each axis."""

    leaves: ClassVar = ("values",)
    __array_priority__: ClassVar = 100

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice | tuple):
            return self.values[key]
        if not isinstance(key, numbers.Real | str) or self.labels[-1].count(key) != 1:
            raise _unknown(key, self.labels[-1])
        return labelled(self.values[..., self.labels[-1].index(key)], self.labels[:-1])

    def __jax_array__(self) -> Array:
        return self.values

    def __iter__(self) -> Iterator[Array]:
        return iter(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        return self if name == "loc" else self.values if name == "iloc" else getattr(self.values, name)


def _forward(name: str) -> None:
    """Give `Labelled` an operator of arrays. A result of the same shape keeps the labels."""

    def method(self: Labelled, *other: Any) -> Any:
        if any(isinstance(one, Labelled) and one.labels[-1] != self.labels[-1] for one in other):
            raise ModelError("Two Series in params have different labels. Give them one index, by .reindex.")
        result = getattr(self.values, name)(*map(jnp.asarray, other))
        return (
            self.replace(values=result) if result.shape == self.values.shape and "mat" not in name else result
        )

    setattr(Labelled, name, method)


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    _forward(f"__{_name}__")
    _forward(f"__r{_name}__")
for _name in ("neg", "abs", "lt", "le", "gt", "ge", "eq", "ne"):
    _forward(f"__{_name}__")


def labelled(array: Array, labels: tuple[tuple, ...]) -> Array | Labelled:
    """The array itself, unless an index into it could be either a label or a position."""
    by_position = len(labels) == 1 and labels[0] == tuple(range(len(array)))
    is_numeric = bool(labels) and any(isinstance(one, numbers.Real) for one in labels[-1])
    return Labelled(array, labels) if is_numeric and not by_position else array
