"""The fitted parameters: chosen by name from any pytree, and laid out as one vector."""

import copy
import dataclasses
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.params import is_list_of_numbers, is_series
from jaxmc._jax.tracing.values import one_of


def _with_labels(new: object, old: Any) -> object:
    """New numbers for a Series or a DataFrame keep its labels, by which the model reads them."""
    return type(old)(new, *old.axes) if hasattr(old, "iloc") and isinstance(new, np.ndarray) else new


def _mapped(change: Callable[[str, Any], object], node: Any, path: tuple[str, ...] = ()) -> Any:
    """A copy of a pytree, dataclass or labelled Series, with `change(dotted name, leaf)` for each leaf."""

    def leaf(keys: jax.tree_util.KeyPath, value: Any) -> object:
        at = (*path, *(jax.tree_util.keystr((key,), simple=True) for key in keys))
        if is_series(value) and all(isinstance(label, str) for label in value.index):
            entries = {label: _mapped(change, one, (*at, label)) for label, one in value.items()}
            return type(value)(entries, name=value.name)
        if isinstance(value, types.SimpleNamespace):
            return types.SimpleNamespace(**_mapped(change, vars(value), at))
        if not dataclasses.is_dataclass(value) or isinstance(value, type):
            return _with_labels(change(".".join(at) or "params", value), value)
        filled = copy.copy(value)
        for name in (field.name for field in dataclasses.fields(value)):
            object.__setattr__(filled, name, _mapped(change, getattr(value, name), (*at, name)))
        return filled

    return jax.tree.map_with_path(leaf, node, is_leaf=is_list_of_numbers)


def _under(name: Any, leaves: Iterable[str], role: str) -> list[str]:
    """The leaves that a name stands for: itself, or all those in its branch."""
    branches: dict[str, list[str]] = {}
    for leaf in leaves:
        parts = leaf.split(".")
        for depth in range(1, len(parts) + 1):
            branches.setdefault(".".join(parts[:depth]), []).append(leaf)
    return branches[one_of(name, branches, role)]


def _limits(name: str, pair: Any, start: np.ndarray) -> np.ndarray:
    """The lower and the upper bound of each entry of a leaf."""
    try:
        low, high = pair
        ends = (-np.inf if low is None else low, np.inf if high is None else high)
        limits = np.stack([np.broadcast_to(np.asarray(end, float), start.shape) for end in ends])
    except (TypeError, ValueError):
        raise ModelError(
            f"The bounds of {name} must be (low, high), each a number, None or an array of shape "
            f"{start.shape}, not {pair!r}. For a positive parameter, write (0, None)."
        ) from None
    if not (limits[0] < limits[1]).all():
        raise ModelError(f"The bounds of {name} are {pair!r}, but low must be below high.")
    if ((start < limits[0]) | (start > limits[1])).any():
        raise ModelError(f"{name} starts at {start}, outside its bounds {pair!r}. Start it within them.")
    return limits


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The map between a model's `params` and the vector of the numbers that are fitted."""

    given: Any
    shapes: dict[str, tuple[int, ...]]
    """The shapes of the fitted leaves, in the order of the vector."""
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, params: Any, fit: Any, bounds: Any) -> "Parameters":
        """The parameters named in `fit`, or a `ModelError` that says what is wrong with the choice."""
        found: list[tuple[str, Any]] = []
        _mapped(lambda name, leaf: found.append((name, leaf)), params)
        leaves = {name: leaf for name, leaf in found if not isinstance(leaf, str) and not callable(leaf)}
        if not leaves:
            raise ModelError('The model has no parameters to fit. Give it some, as in params={"rate": 1.0}.')
        if len(dict(found)) < len(found):
            raise ModelError("Two parameters have the same dotted name. Rename the key that holds a dot.")
        names = [fit] if isinstance(fit, str) or not isinstance(fit, Iterable) else list(fit)
        if isinstance(fit, Mapping) or not names:
            raise ModelError(
                f"fit must list the names of the parameters to fit, such as {list(leaves)[:2]}, not {fit!r}. "
                "They start from their values in the model."
            )
        chosen = [leaf for name in names for leaf in _under(name, leaves, "parameter")]
        starts = {name: np.asarray(leaves[name]) for name in chosen}
        for name, start in starts.items():
            if start.dtype.kind not in "fiu" or not start.size or not np.isfinite(start).all():
                raise ModelError(f"{name} is {leaves[name]!r}. To fit it, give it finite floats.")
        if not isinstance(bounds, Mapping | None):
            raise ModelError(f"bounds must be a dict, such as {{{chosen[0]!r}: (0, None)}}, not {bounds!r}.")
        pairs = {
            leaf: pair
            for name, pair in (bounds or {}).items()
            for leaf in _under(name, starts, "fitted parameter in bounds")
        }
        limits = [_limits(name, pairs.get(name, (None, None)), start) for name, start in starts.items()]
        low, high = np.concatenate([both.reshape(2, -1) for both in limits], axis=1)
        shapes = {name: start.shape for name, start in starts.items()}
        return cls(params, shapes, np.concatenate([*starts.values()], axis=None, dtype=float), low, high)

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the vector, such as a[0,1]."""
        places = ((name, index) for name, shape in self.shapes.items() for index in np.ndindex(shape))
        return [f"{name}[{','.join(map(str, index))}]" if index else name for name, index in places]

    def named(self, vector: np.ndarray) -> dict[str, Any]:
        """The vector, cut into a float or an array for each fitted leaf."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        return {
            name: part.reshape(shape).copy() if shape else float(part[0])
            for (name, shape), part in zip(self.shapes.items(), np.split(vector, ends[:-1]), strict=True)
        }

    def params(self, vector: np.ndarray) -> Any:
        """The whole pytree, with the vector in the place of the fitted leaves."""
        return _mapped(self.named(vector).get, self.given)

    def within(self, vector: np.ndarray, down: Any, up: Any) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest change, of at most `down` and `up`, that stops short of the bounds.

        A model is often singular on a bound, as a square root is at zero.
        """
        return np.maximum(-down, 0.9 * (self.low - vector)), np.minimum(up, 0.9 * (self.high - vector))

    def describe(self, vector: np.ndarray) -> str:
        """The values, for a message."""
        return ", ".join(f"{label} = {value:.4g}" for label, value in zip(self.labels, vector, strict=True))
