"""Users' parameters as a flat list of arrays, from which their own structure can be rebuilt."""

import copy
import dataclasses
import enum
import numbers
import types
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.labels import Entries, labelled
from jaxmc._jax.tracing.program import is_key
from jaxmc._jax.tracing.values import float_type, host_array, is_traced

Builder = Callable[[Iterator[Any]], Any]


def is_list_of_numbers(node: object) -> bool:
    if not isinstance(node, list) or not node:
        return False
    stand_in = jax.tree.map(lambda leaf: np.zeros(leaf.shape) if is_traced(leaf) else leaf, node)
    try:
        return np.asarray(stand_in).dtype.kind in "biuf"
    except (TypeError, ValueError):
        return False


def is_series(node: object) -> bool:
    return hasattr(node, "iloc") and getattr(node, "ndim", None) == 1


def _is_flag(node: object) -> bool:
    """Whether a function may test this with `is`: a bool, a member of an Enum, or a list of them."""
    return all(map(_is_flag, node)) if isinstance(node, list) else isinstance(node, bool | enum.Enum)


def _is_linen(node: object) -> bool:
    return any(kind.__module__.startswith("flax.linen") for kind in type(node).__mro__)


def _as_array(leaf: Any) -> Any:
    """A numeric leaf as an array of its own type. Any other leaf is static, and gives None."""
    if is_key(leaf) or is_traced(leaf):
        return jnp.asarray(leaf) if isinstance(leaf, list) else leaf
    if not isinstance(leaf, numbers.Number | list | range) and not hasattr(leaf, "__array__"):
        return None
    array = host_array(leaf).copy()
    return array if array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.inexact) else None


def _working(array: Any) -> Array:
    """Integers become floats, which neither wrap round nor lack a gradient."""
    if is_key(array) or array.dtype == bool:
        return array
    return array.astype(
        np.result_type(float_type(), np.complex64) if array.dtype.kind == "c" else float_type()
    )


class Params:
    """The numeric leaves of a pytree, dataclass or pandas Series, and their names. Others are static."""

    def __init__(self, params: object) -> None:
        self.leaves: list[Array] = []
        self.names: list[str] = []
        self.fallbacks: dict[int, Callable[[Array], object]] = {}
        """By leaf, another form in which to pass it to a function that fails on a traced array of floats.

        An integer or a flag falls back on its Python value, to serve as an index, a size or a condition.
        So does a field of a Flax module. A Series falls back on a mapping from its labels.
        """
        self.flags: dict[int, object] = {}
        """By leaf, the bools and the members of an Enum, which `is` would tell from an array."""
        self.fallen_back: set[int] = set()
        """The leaves that some function needed in their fallback form."""
        self._build = self._split(params, "params")

    def view(
        self, arrays: Sequence[Array], fallen_back: Collection[int] = (), flags: Collection[int] = ()
    ) -> Any:
        """The user's structure around `arrays`, with some in their fallback form and some flags as given."""
        seen = (self.fallbacks[i](one) if i in fallen_back else one for i, one in enumerate(arrays))
        return self._build(self.flags[i] if i in flags else one for i, one in enumerate(seen))

    def _split(self, node: object, name: str) -> Builder:
        leaves, tree = jax.tree.flatten_with_path(node, is_leaf=is_list_of_numbers)
        builders = [self._leaf(leaf, name + jax.tree_util.keystr(path)) for path, leaf in leaves]
        return lambda arrays: jax.tree.unflatten(tree, [build(arrays) for build in builders])

    def _record(self, record: Any, fields: list[str], name: str) -> Builder:
        builders = {}
        for field in fields:
            first, value = len(self.leaves), getattr(record, field)
            builders[field] = self._split(value, f"{name}.{field}")
            # Flax's own layers branch on their fields, as on a rate of dropout, and users cannot edit them.
            if _is_linen(record) and isinstance(value, float):
                self.fallbacks[first] = lambda _, value=value: value  # type: ignore[misc]

        def build(arrays: Iterator[Any]) -> object:
            filled = copy.copy(record)
            for field, builder in builders.items():
                object.__setattr__(filled, field, builder(arrays))
            return filled

        return build

    def _leaf(self, leaf: Any, name: str) -> Builder:
        if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):
            return self._record(leaf, [field.name for field in dataclasses.fields(leaf)], name)
        if isinstance(leaf, types.SimpleNamespace):
            return self._record(leaf, list(vars(leaf)), name)
        array = None if isinstance(leaf, type) else _as_array(leaf)
        if is_series(leaf) and (array is None or (leaf.dtype == object and any(map(_is_flag, leaf)))):
            return self._mixed_series(leaf, name)
        if array is None:
            return lambda _: leaf
        if isinstance(array, np.ndarray) and np.isnan(array).any():
            raise ModelError(f"{name} holds NaN. Give it a value.")
        position = len(self.leaves)
        self.leaves.append(_working(array))
        self.names.append(name)
        if hasattr(leaf, "iloc"):
            return self._table(leaf, position)
        if _is_flag(leaf):
            self.flags[position] = leaf
        if not is_key(array) and array.dtype.kind in "biu":
            self.fallbacks[position] = lambda _: leaf if isinstance(leaf, int) else array
        return next

    def _table(self, table: Any, position: int) -> Builder:
        """A Series or a DataFrame of numbers."""
        labels = tuple(tuple(axis) for axis in table.axes)

        def entries(array: Array) -> Entries:
            columns = (labelled(column, labels[:-1]) for column in array.T)
            return Entries(zip(labels[-1], columns, strict=True))

        def build(arrays: Iterator[Any]) -> object:
            return value if isinstance(value := next(arrays), Entries) else labelled(value, labels)

        self.fallbacks[position] = entries
        return build

    def _mixed_series(self, series: Any, name: str) -> Builder:
        build = self._split(dict(series.items()), name)
        return lambda arrays: Entries(build(arrays))
