"""Checks and conversions of the plain values that users pass."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxmc._errors import ModelError


def float_type() -> np.dtype:
    """float32, or float64 when JAX's switch is on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def finite_array(value: Any, name: str) -> Any:
    """`value` as an array of floats, all of which are finite as far as can be known now."""
    if is_traced(value):
        return jax.numpy.asarray(value).astype(float)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a real number or an array of them, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{name} must be finite, but it holds NaN or infinity. Give finite numbers.")
    return array.astype(np.float64)


def positive(value: Any, name: str, *, allow_infinity: bool = False) -> float:
    """`value` as one positive number."""
    array = np.asarray(value if isinstance(value, numbers.Real) or hasattr(value, "shape") else math.nan)
    if array.shape or array.dtype.kind not in "iuf" or not array > 0 or (np.isinf(array) > allow_infinity):
        raise ModelError(f"{name} must be one positive, finite number, not {value!r}.")
    return float(array)


def whole(value: Any, name: str, least: int = 1) -> int:
    """`value` as a whole number; 1e6 is one."""
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or float(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(float(value))


def one_of(value: Any, choices: Iterable[str], name: str) -> str:
    """`value` if it is among `choices`; otherwise an error that suggests the nearest."""
    names = list(choices)
    if isinstance(value, str) and value in names:
        return value
    near = difflib.get_close_matches(str(value).lower(), names, n=1)
    guess = f" Did you mean {near[0]!r}?" if near else ""
    raise ModelError(f"Unknown {name} {value!r}.{guess} The choices are: {', '.join(names)}.")


def _is_list_of_numbers(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    stand_in = jax.tree.map(lambda leaf: np.zeros(leaf.shape) if is_traced(leaf) else leaf, node)
    try:
        return np.asarray(stand_in).dtype.kind in "biuf"
    except ValueError:
        return False


def numeric_params(params: Any) -> Any:
    """Parameters as arrays of the working precision, so that only their shapes decide what compiles.

    Python integers become floats, which neither overflow nor lack a gradient. Integer arrays stay
    integers, for use as indices.
    """

    def convert(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(float) if jax.numpy.issubdtype(leaf.dtype, np.floating) else leaf
        if is_traced(leaf):
            stacked = jax.numpy.asarray(leaf)
            return stacked if stacked.dtype == bool else stacked.astype(float)
        name = "params" + jax.tree_util.keystr(path)
        array = np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise ModelError(
                f"{name} is {leaf!r}, but parameters are traced and must be real numbers or arrays. "
                "Let the model's functions close over anything else."
            )
        if array.dtype.kind == "f" and np.isnan(array).any():
            raise ModelError(f"{name} holds NaN. Give it a value.")
        if array.dtype.kind == "b" or (array.dtype.kind != "f" and hasattr(leaf, "dtype")):
            return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        return array.astype(float_type())

    return jax.tree_util.tree_map_with_path(convert, params, is_leaf=_is_list_of_numbers)


def rebuild(cls: Any, fields: dict[str, Any]) -> Any:
    """An instance made without its checks, for JAX, which fills pytrees with arbitrary leaves."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def register(cls: Any, traced: tuple[str, ...], static: tuple[str, ...] = ()) -> None:
    """Make a frozen dataclass a pytree."""
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda self: (
            [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced],
            tuple(getattr(self, name) for name in static),
        ),
        lambda fixed, leaves: rebuild(cls, dict(zip(traced + static, (*leaves, *fixed), strict=True))),
    )


def within_horizon(t: Any, horizon: float) -> np.ndarray:
    """`t` as times from 0 to the horizon, which rounding may have moved a little."""
    times = finite_array(t, "t")
    if (times < 0).any() or (times > horizon * (1 + 1e-6)).any():
        raise ModelError(f"t must be from 0 to the horizon, {horizon:g}, not {t!r}. Or solve for longer.")
    return np.minimum(times, horizon)
