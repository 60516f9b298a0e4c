"""The forms in which users see values that the engines hold as real arrays."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc._errors import ModelError

Flat = np.ndarray | Array


def _library(value: object) -> ModuleType:
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)) else np


def _complex(real: Flat, imaginary: Flat) -> Flat:
    if isinstance(real, jax.Array):
        return jax.lax.complex(real, imaginary)
    # Multiplying by 1j would turn an infinite part into NaN.
    joined = np.array(real, np.result_type(real, np.complex64))
    joined.imag = imaginary
    return joined


class Entry(NamedTuple):
    """One array of a structure, and the keys that lead to it."""

    path: tuple[str, ...]
    shape: tuple[int, ...]
    is_complex: bool

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path))


def walk(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each leaf of a nested dict, with the keys that lead to it, in the dict's own order."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from walk(inner, (*path, key))
    else:
        yield path, value


@dataclasses.dataclass(frozen=True)
class Structure:
    """An array, real or complex, or a nested dict of them, laid out as one flat real vector.

    Entries follow each other in the dict's order. A complex one has its real parts, then its imaginary parts.
    """

    entries: tuple[Entry, ...]

    @classmethod
    def of(cls, value: object) -> "Structure":
        """The structure of a value."""
        arrays = [(path, _library(leaf).asarray(leaf)) for path, leaf in walk(value)]
        return cls(tuple(Entry(path, array.shape, array.dtype.kind == "c") for path, array in arrays))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(math.prod(entry.shape) * (1 + entry.is_complex) for entry in self.entries)

    @property
    def is_plain(self) -> bool:
        """Whether this is one real array."""
        return not self.entries[0].path and not self.entries[0].is_complex

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the one array, real or complex. A dict has that of its flat vector."""
        return (self.size,) if self.entries[0].path else self.entries[0].shape

    def pack(self, value: object) -> Flat:
        """A value of this structure, with any leading axes, as floats of shape (..., size)."""
        xp, found, pieces = _library(value), dict(walk(value)), []
        for entry in self.entries:
            array = xp.asarray(found[entry.path])
            array = array.reshape(*array.shape[: array.ndim - len(entry.shape)], math.prod(entry.shape))
            pieces += [array.real, array.imag] if entry.is_complex else [array]
        return xp.concatenate([piece.astype(float) for piece in pieces], -1)

    def _real_parts(self, flat: Flat) -> Iterator[tuple[Entry, list[Flat]]]:
        start = 0
        for entry in self.entries:
            size = math.prod(entry.shape)
            yield (
                entry,
                [flat[..., start + i * size : start + (i + 1) * size] for i in range(1 + entry.is_complex)],
            )
            start += size * (1 + entry.is_complex)

    def _nested(self, flat: Flat, join: Callable[[Flat, Flat], Flat]) -> Any:
        root: dict[str, Any] = {}
        for entry, parts in self._real_parts(flat):
            node, (*parents, last) = root, ("", *entry.path)
            for key in parents:
                node = node.setdefault(key, {})
            array = (join(*parts) if entry.is_complex else parts[0]).reshape(flat.shape[:-1] + entry.shape)
            node[last] = array[()] if isinstance(array, np.ndarray) else array
        return root[""]

    def unpack(self, flat: Flat) -> Any:
        """The value that `pack` flattened. Leading axes stay in front of each entry."""
        return self._nested(flat, _complex)

    def unpack_error(self, flat: Flat) -> Any:
        """Like `unpack`, for errors: that of a complex entry is the real hypotenuse of its two."""
        return self._nested(flat, _library(flat).hypot)

    def magnitude(self, flat: Flat) -> Flat:
        """The size of each number, flat. Both parts of a complex number get its modulus."""
        xp, pieces = _library(flat), []
        for entry, parts in self._real_parts(flat):
            pieces += [xp.hypot(*parts)] * 2 if entry.is_complex else [xp.abs(parts[0])]
        return xp.concatenate(pieces, -1)

    def spread(self, tol: object, name: str = "tol") -> np.ndarray:
        """A number for each place in the flat vector, from one number or from the value's structure.

        One number may stand for a whole array or dict. Both parts of a complex entry get its number.
        """
        given, pieces = dict(walk(jax.device_get(tol) if not isinstance(tol, Mapping) else tol)), []
        keys = [
            next((path for path in given if entry.path[: len(path)] == path), None) for entry in self.entries
        ]
        try:
            if set(keys) != set(given):
                raise ValueError
            for entry, key in zip(self.entries, keys, strict=True):
                array = np.asarray(given[key or ()]).astype(float, casting="same_kind")
                pieces += [np.broadcast_to(array, entry.shape).ravel()] * (1 + entry.is_complex)
        except (TypeError, ValueError):
            form = ", ".join(f"{entry.name} of shape {entry.shape}".strip() for entry in self.entries)
            kind = "a dict with" if self.entries[0].path else "an array"
            raise ModelError(
                f"{name} must be one positive number, or have the value's structure: {kind} {form}. "
                f"Got {tol!r}."
            ) from None
        return np.concatenate(pieces)

    def labels(self) -> list[str]:
        """A name for each place in the flat vector, such as "mean[0]" or "z.real". A lone number has ""."""
        return [
            (entry.name + (str(list(index)) if index else "") + half).removeprefix(".")
            for entry in self.entries
            for half in ((".real", ".imag") if entry.is_complex else ("",))
            for index in np.ndindex(entry.shape)
        ]


@dataclasses.dataclass(frozen=True)
class MeanFieldForm:
    """The form of m. Engines hold a list of real arrays, and users see an array, a dict of them or None."""

    tree: Any = dataclasses.field(default_factory=lambda: jax.tree.structure(None))
    shapes: tuple[tuple[int, ...], ...] = ()
    """The shapes of the real arrays. A complex one has a first axis of length 2."""
    is_complex: tuple[bool, ...] = ()

    def unpack_list(self, parts: Sequence[Flat]) -> Any:
        """m as the user's functions see it. Leading axes stay in front of each part."""
        return self.tree.unflatten(
            _complex(*_library(part).moveaxis(part, -len(shape), 0)) if is_complex else part
            for part, shape, is_complex in zip(parts, self.shapes, self.is_complex, strict=True)
        )
