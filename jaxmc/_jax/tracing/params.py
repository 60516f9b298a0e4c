"""Users' parameters as a flat list of arrays, from which their own structure can be rebuilt."""

import copy
import dataclasses
import numbers
import types
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.program import is_key
from jaxmc._jax.tracing.values import float_type, is_traced

Builder = Callable[[Iterator[Any]], Any]


class _Labelled(dict):
    """The entries of a pandas Series, by label or as attributes."""

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(name)
        return self[name]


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


def _as_array(leaf: Any) -> Any:
    """A numeric leaf as an array of its own type. Any other leaf is static, and gives None."""
    if is_key(leaf) or is_traced(leaf):
        return jnp.asarray(leaf) if isinstance(leaf, list) else leaf
    if not isinstance(leaf, numbers.Number | list | range) and not hasattr(leaf, "__array__"):
        return None
    array = np.array(leaf)
    if array.dtype.kind == "O" and all(isinstance(one, numbers.Real) for one in array.flat):
        return array.astype(float)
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
        A Series falls back on a mapping from its labels.
        """
        self.fallen_back: set[int] = set()
        """The leaves that some function needed in their fallback form."""
        self._build = self._split(params, "params")

    def view(self, arrays: Sequence[Array], fallen_back: Collection[int] = ()) -> Any:
        """The user's structure around `arrays`, with those at `fallen_back` in their fallback form."""
        return self._build(
            self.fallbacks[i](one) if i in fallen_back else one for i, one in enumerate(arrays)
        )

    def _split(self, node: object, name: str) -> Builder:
        leaves, tree = jax.tree.flatten_with_path(node, is_leaf=is_list_of_numbers)
        builders = [self._leaf(leaf, name + jax.tree_util.keystr(path)) for path, leaf in leaves]
        return lambda arrays: jax.tree.unflatten(tree, [build(arrays) for build in builders])

    def _record(self, record: Any, fields: list[str], name: str) -> Builder:
        builders = {field: self._split(getattr(record, field), f"{name}.{field}") for field in fields}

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
        if isinstance(leaf, type) or (array := _as_array(leaf)) is None:
            return (lambda _: leaf) if not is_series(leaf) else self._mixed_series(leaf, name)
        if isinstance(array, np.ndarray) and np.isnan(array).any():
            raise ModelError(f"{name} holds NaN. Give it a value.")
        if is_series(leaf):
            self.fallbacks[len(self.leaves)] = lambda traced: _Labelled(zip(leaf.index, traced, strict=True))
        elif not is_key(array) and array.dtype.kind in "biu":
            self.fallbacks[len(self.leaves)] = lambda _: leaf if isinstance(leaf, int) else array
        self.leaves.append(_working(array))
        self.names.append(name)
        return next

    def _mixed_series(self, series: Any, name: str) -> Builder:
        build = self._split(dict(series.items()), name)
        return lambda arrays: _Labelled(build(arrays))
