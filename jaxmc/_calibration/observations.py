"""The data of a fit: times, values with gaps, and how much each value counts."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxmc._errors import ModelError

_NEGLIGIBLE = 0.1
"""An expectation below this share of its observable's spread is too near zero to set a scale."""


def _floats(value: Any, name: str) -> np.ndarray:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.array(np.ma.filled(np.ma.asarray(value, float), np.nan))
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be an array of real numbers, with rows of one length.") from None


def _refuse(wrong: np.ndarray, values: np.ndarray, name: str, rule: str) -> None:
    if wrong.any():
        index = tuple(np.argwhere(wrong)[0].tolist())
        raise ModelError(f"{name}{list(index)} is {values[index]}, but {rule}")


def _like(data: np.ndarray, value: Any, name: str) -> np.ndarray:
    array = _floats(value, name)
    try:
        return np.broadcast_to(array, data.shape)
    except ValueError:
        raise ModelError(
            f"{name} has shape {array.shape}, which does not broadcast to the data's {data.shape}. "
            "Give one number, one for each column, or one for each value."
        ) from None


def _root_weights(data: np.ndarray, errors: Any, weights: Any) -> np.ndarray:
    present = ~np.isnan(data)
    if errors is not None and weights is not None:
        raise ModelError("Give errors or weights, not both: errors already weigh each value by 1 / error².")
    if errors is not None:
        errors = _like(data, errors, "errors")
        rule = "a standard error must be positive. To leave a value out, make it NaN in the data."
        _refuse(present & ~(errors > 0), errors, "errors", rule)
        return present / np.where(present, errors, 1.0)
    weights = _like(data, 1.0 if weights is None else weights, "weights")
    usable = np.isfinite(weights) & (weights >= 0)
    _refuse(present & ~usable, weights, "weights", "a weight must be finite and not negative.")
    return np.sqrt(np.where(present, weights, 0.0))


@dataclasses.dataclass(frozen=True)
class Observations:
    """The values that count, in order of time, so that the order of the rows cannot change a fit."""

    times: np.ndarray
    columns: np.ndarray
    """The entry of the flattened observable that each value is of."""
    values: np.ndarray
    root_weights: np.ndarray | None
    """What multiplies each residual, if the user said."""
    has_errors: bool

    @classmethod
    def of(cls, times: Any, data: Any, errors: Any, weights: Any, output: tuple[int, ...]) -> "Observations":
        """The observations of an observable of shape `output`, or a `ModelError`."""
        times, data = np.atleast_1d(_floats(times, "times")), np.atleast_1d(_floats(data, "data"))
        if times.ndim != 1:
            raise ModelError(
                f"times must be a vector, with one time for each row of data, not {times.shape}."
            )
        _refuse(~np.isfinite(times) | (times < 0), times, "times", "a time must be finite and at least 0.")
        rows, width = len(times), math.prod(output)
        if data.shape not in ((rows, *output), (rows, width), (rows * width,) if width == 1 else None):
            raise ModelError(
                f"data has shape {data.shape}, but there are {rows} times and the observable returns "
                f"{width} number{'s' * (width > 1)}, so it must have shape {(rows, *output)}. "
                "Use NaN for what was not observed."
            )
        _refuse(np.isinf(data), data, "data", "a value must be finite, or NaN if it is missing.")
        roots, table = _root_weights(data, errors, weights).reshape(rows, width), data.reshape(rows, width)
        row, column = np.nonzero(roots)
        if not row.size:
            raise ModelError("There is nothing to fit: every value is missing or has no weight.")
        order = np.lexsort((table[row, column], column, times[row]))
        row, column = row[order], column[order]
        given = None if errors is None and weights is None else roots[row, column]
        return cls(times[row], column, table[row, column], given, errors is not None)

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """Sums along the first axis, over the observations of each entry of the observable."""
        sums = np.zeros((self.columns.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.columns, values)
        return sums

    def sizes(self, spread: np.ndarray) -> np.ndarray:
        """For each value, the root mean square of its column, given the observable's `spread`."""
        counts = self.by_column(np.ones_like(self.values))[self.columns]
        typical = np.sqrt(self.by_column(self.values**2)[self.columns] / counts)
        size = np.maximum(typical, _NEGLIGIBLE * spread[self.columns])
        return np.where(size > 0, size, 1.0)

    def factors(self, spread: np.ndarray) -> np.ndarray:
        """What multiplies each residual. By default it makes the fit independent of each column's unit."""
        return 1 / self.sizes(spread) if self.root_weights is None else self.root_weights
