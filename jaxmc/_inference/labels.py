"""The labels of pandas objects among the data, so that none is silently read by position against them."""

from collections.abc import Mapping
from typing import Any

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.params import is_series
from jaxmc._jax.tracing.structure import walk


def _columns(table: Any) -> list[Any]:
    if isinstance(table, Mapping):
        return [".".join(map(str, path)) for path, _ in walk(dict(table))]
    return [table.name] if is_series(table) else list(getattr(table, "columns", []))


def matched(value: Any, data: Any, name: str, *, by_name: bool) -> Any:
    """Errors or weights, arranged so that their positions agree with their labels.

    A Series is by column if it has the names of the data's columns, and by row if it has the data's index.
    `by_name` says that the observable is a dict, so that a dict or a frame is matched later.
    """
    if not hasattr(value, "iloc") or (by_name and not is_series(value)):
        return value
    columns, labels = _columns(data), list(value.keys())
    if any(isinstance(one, str) and one in labels for one in columns) or set(columns) == set(labels):
        if wrong := [one for one in columns if labels.count(one) != 1]:
            raise ModelError(f"{name} has the labels {labels}. Give one for the data's column {wrong[0]!r}.")
        return (
            {one: value[one] for one in columns}
            if by_name
            else value[columns[0] if is_series(data) else columns]
        )
    by_row = is_series(value) and hasattr(data, "columns") and set(labels) == set(data.index)
    return value.to_frame() if by_row and not by_name else value


def check_rows(tables: dict[str, Any]) -> None:
    """Refuse two tables that have the same row labels in different orders. Either order could be meant."""
    first: dict[frozenset, tuple[str, list]] = {}
    for path, table in walk(tables):
        if hasattr(table, "iloc"):
            name, index = " ".join(map(str, path)), list(table.index)
            other, order = first.setdefault(frozenset(index), (name, index))
            if index != order:
                raise ModelError(
                    f"{other} and {name} have the same row labels in different orders. To match the rows by "
                    "label, write b.loc[a.index] for one of them; to match them by position, b.to_numpy()."
                )
