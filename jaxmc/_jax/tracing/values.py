"""Checks and conversions of the plain values that users pass."""

import datetime
import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxmc._errors import ModelError
from jaxmc._jax.internals import is_tracer


def float_type() -> np.dtype:
    """float32, or float64 when JAX's switch is on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is being traced by `jit`, `grad` or `vmap`."""
    return any(map(is_tracer, jax.tree.leaves(value)))


def real(value: ArrayLike) -> Array:
    """A number, a list or an array of any real type as an array of JAX's default float."""
    return jnp.asarray(value).astype(float)


def working(value: Any) -> Array:
    """`value` in the working precision. What is not traced stays on the host."""
    return real(value) if is_traced(value) else np.asarray(value, float_type())  # type: ignore[return-value]


def host_array(value: Any) -> np.ndarray:
    """`value` as a NumPy array. Numbers held as objects, as in pandas' nullable types, become floats."""
    array = np.asarray(jax.device_get(value))
    if array.dtype != object or time_hint(array):
        return array
    filled = np.where(np.asarray(value.isna()), np.nan, array) if hasattr(value, "isna") else array
    return (
        filled.astype(float)
        if all(isinstance(one, numbers.Real | np.bool_) for one in filled.flat)
        else array
    )


def time_hint(value: Any) -> str:
    """A sentence with the fix, if `value` holds dates or time differences, and otherwise nothing."""
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    leaves = (leaf for leaf in jax.tree.leaves(value) if not isinstance(leaf, jax.Array))
    found = (one for leaf in leaves for one in (np.asarray(leaf).flat if hasattr(leaf, "ndim") else [leaf]))
    return (
        " A date or a time difference is not a number until it has the model's unit of time. "
        'Divide by that, as in (dates - start) / np.timedelta64(1, "D").'
    ) * any(isinstance(one, kinds) for one in found)


def finite_array(value: Any, name: str) -> Any:
    """`value` as an array of floats, all of which are finite as far as can be known now."""
    if is_traced(value):
        return real(value)
    try:
        array = host_array(value)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} must be a real number or an array of them, not {value!r}.{time_hint(value)}"
        ) from None
    if not np.isfinite(array).all():
        raise ModelError(f"{name} must be finite, but it holds NaN or infinity. Give finite numbers.")
    return array.astype(np.float64)


def positive(value: Any, name: str, *, allow_infinity: bool = False) -> float:
    """`value` as one positive number."""
    is_numeric = isinstance(value, numbers.Real) or hasattr(value, "shape")
    array = np.asarray(jax.device_get(value) if is_numeric else math.nan)
    if array.shape or array.dtype.kind not in "iuf" or not array > 0 or (np.isinf(array) > allow_infinity):
        kind = "positive" if allow_infinity else "positive, finite"
        raise ModelError(f"{name} must be one {kind} number, not {value!r}.{time_hint(value)}")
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


def chosen_component(component: int | None, state: tuple[int, ...], who: str, name: str = "component") -> int:
    """The index that `component` means in a state of this shape."""
    size = state[0] if state else 1
    if component is None and size == 1:
        return 0
    if component is None or not hasattr(component, "__index__") or not -size <= component < size:
        raise ModelError(
            f"{who} works on one component of the state, which has {size}, but got "
            f"{name}={component!r}. Pass a component from 0 to {size - 1}."
        )
    return int(component) % size


def rebuild(cls: Any, fields: dict[str, Any]) -> Any:
    """An instance made without its checks, for JAX, which fills pytrees with arbitrary leaves."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def within_horizon(t: Any, horizon: float) -> np.ndarray:
    """`t` as times from 0 to the horizon, which rounding may have moved a little."""
    times = finite_array(t, "t")
    if (times < 0).any() or (times > horizon * (1 + 1e-6)).any():
        raise ModelError(f"t must be from 0 to the horizon, {horizon:g}, not {t!r}. Or solve for longer.")
    return np.minimum(times, horizon)
