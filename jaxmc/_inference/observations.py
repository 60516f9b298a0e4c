"""The data of a fit: times, values with gaps, and how much each value counts."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._inference.labels import check_rows, matched
from jaxmc._jax.tracing.structure import Structure, walk
from jaxmc._jax.tracing.values import host_array, one_of, time_hint

_NEGLIGIBLE = 0.1
"""An expectation below this share of its observable's spread is too near zero to set a scale."""


def _numbers(value: Any, name: str, is_complex: bool = False) -> np.ndarray:
    """An array of floats, with NaN for what is masked or missing."""
    try:
        array = np.ma.asarray(host_array(value) if hasattr(value, "iloc") else value)
        if array.dtype.kind in ("mM" if is_complex else "mMc"):
            raise TypeError
        return np.array(np.ma.filled(array.astype(complex if is_complex else float), np.nan))
    except (TypeError, ValueError):
        hint = time_hint(value)
        raise ModelError(f"{name} must be an array of real numbers, with rows of one length.{hint}") from None


def _refuse(wrong: np.ndarray, values: np.ndarray, name: str, rule: str) -> None:
    if wrong.any():
        index = tuple(np.argwhere(wrong)[0].tolist())
        raise ModelError(f"{name}{list(index)} is {values[index]}, but {rule}")


def _by_name(value: Any, structure: Structure, name: str) -> dict[str, Any] | None:
    """For a dict observable, the parts of a dict or a data frame by dotted name."""
    if not structure.entries[0].path or not (isinstance(value, Mapping) or hasattr(value, "columns")):
        return None
    parts = {".".join(map(str, path)): part for path, part in walk(dict(value.items()))}
    for key in parts:
        one_of(key, [entry.name for entry in structure.entries], f"entry of the observable in {name}")
    return parts


def _table(data: Any, structure: Structure, rows: int) -> np.ndarray:
    """The data by row and real number. They have the observable's structure, or are such a table already."""
    parts, columns = _by_name(data, structure, "data"), []
    if parts is None and not np.iscomplexobj(data) and _numbers(data, "data").shape == (rows, structure.size):
        return _numbers(data, "data")
    if parts is None and structure.entries[0].path:
        raise ModelError(f"The observable returns a dict, so data must be one, with {structure.labels()}.")
    for entry in structure.entries:
        name, shape = f"data {entry.name}".strip(), (rows, *entry.shape)
        given = data if parts is None else parts.get(entry.name, np.full(shape, np.nan))
        part = np.atleast_1d(_numbers(given, name, entry.is_complex))
        width = math.prod(entry.shape)
        if part.shape not in (shape, (rows, width), (rows,) if width == 1 else None):
            raise ModelError(
                f"{name} has shape {part.shape}, but there are {rows} times and the observable returns "
                f"shape {entry.shape}, so it must have shape {shape}. Use NaN for what was not observed."
            )
        part = part.reshape(rows, -1)
        columns += [part.real, np.where(np.isnan(part), np.nan, part.imag)][: 1 + entry.is_complex]
    return np.hstack(columns)


def _like(data: Any, value: Any, structure: Structure, name: str) -> Any:
    """Errors or weights in the form of the data. The two parts of a complex value each get the one given."""
    if (parts := _by_name(data, structure, "data")) is not None:
        given, kinds = _by_name(value, structure, name), {one.name: one for one in structure.entries}
        each = {key: value if given is None else given.get(key, np.nan) for key in parts}
        return {
            key: _like(parts[key], each[key], Structure((kinds[key]._replace(path=()),)), name)
            for key in parts
        }
    array, shape = _numbers(value, name), np.shape(data) or (1,)
    try:
        is_complex = structure.entries[0].is_complex and math.prod(shape[1:]) < structure.size
        return np.broadcast_to(array, shape) * (1 + 1j if is_complex else 1)
    except ValueError:
        raise ModelError(
            f"{name} has shape {array.shape}, which does not broadcast to the data's {shape}. "
            "Give one number, one for each column, or one for each value."
        ) from None


def _root_weights(present: np.ndarray, scales: np.ndarray, name: str) -> np.ndarray:
    if name == "errors":
        rule = "a standard error must be positive. To leave a value out, make it NaN in the data."
        _refuse(present & ~(scales > 0), scales, name, rule)
        return present / np.where(present, scales, 1.0)
    usable = np.isfinite(scales) & (scales >= 0)
    _refuse(present & ~usable, scales, name, "a weight must be finite and not negative.")
    return np.sqrt(np.where(present, scales, 0.0))


@dataclasses.dataclass(frozen=True)
class Observations:
    """The values that count, in order of time, so that the order of the rows cannot change a fit."""

    times: np.ndarray
    columns: np.ndarray
    """For each value, its entry of the flattened observable."""
    values: np.ndarray
    root_weights: np.ndarray | None
    """The factor of each residual, if the user gave errors or weights."""
    has_errors: bool

    @classmethod
    def of(cls, times: Any, data: Any, errors: Any, weights: Any, structure: Structure) -> "Observations":
        """The observations of an observable with this structure, or a `ModelError`."""
        name, given = ("errors", errors) if errors is not None else ("weights", weights)
        given = matched(given, data, name, by_name=bool(structure.entries[0].path))
        check_rows({"times": times, "data": data, name: given})
        times = np.atleast_1d(_numbers(times, "times"))
        if times.ndim != 1:
            raise ModelError(
                f"times must be a vector, with one time for each row of data, not {times.shape}."
            )
        rule = "the model runs to the last time. For a stationary value, give a time by which it has settled."
        _refuse(times == np.inf, times, "times", rule)
        _refuse(~(times >= 0), times, "times", "a time must be finite and at least 0.")
        table = _table(data, structure, len(times))
        _refuse(np.isinf(table), table, "data", "a value must be finite, or NaN if it is missing.")
        if errors is not None and weights is not None:
            raise ModelError(
                "Give errors or weights, not both: errors already weigh each value by 1 / error²."
            )
        scales = _table(_like(data, 1.0 if given is None else given, structure, name), structure, len(times))
        roots = _root_weights(~np.isnan(table), scales, name)
        row, column = np.nonzero(roots)
        if not row.size:
            raise ModelError("There is nothing to fit: every value is missing or has no weight.")
        order = np.lexsort((table[row, column], column, times[row]))
        row, column = row[order], column[order]
        factors = None if given is None else roots[row, column]
        return cls(times[row], column, table[row, column], factors, errors is not None)

    def sizes(self, spread: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """For each value, the root mean square of its column, given the observable's `spread`."""
        squares = np.bincount(self.columns, (self.values if values is None else values) ** 2)
        typical = np.sqrt(squares[self.columns] / np.bincount(self.columns)[self.columns])
        size = np.maximum(typical, _NEGLIGIBLE * spread[self.columns])
        return np.where(size > 0, size, 1.0)
