"""A hash of what a traced function or equation computes, which is the same in every process."""

import dataclasses
import functools
import hashlib
import numbers
import pickle
import types
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import Primitive

from jaxmc._jax.tracing.program import Program, hashable


def _code_names(code: types.CodeType) -> list[str]:
    inner = (one for one in code.co_consts if isinstance(one, types.CodeType))
    return [*code.co_names, *(name for one in inner for name in _code_names(one))]


def _contents(value: object) -> object | None:
    """What identifies an object, or None if `repr` does. That may show an address or cut a table short."""
    match value:
        case Program():
            return value.key
        case Primitive():
            return value.name
        case types.ModuleType():
            return value.__name__
        case types.CodeType():
            return value.co_code, value.co_consts, value.co_names
        case types.FunctionType() if str(value.__module__).partition(".")[0] in ("jax", "numpy", "scipy"):
            return value.__module__, value.__qualname__
        case types.FunctionType():
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            used = [value.__globals__.get(name) for name in _code_names(value.__code__)]
            return value.__code__, value.__defaults__, value.__kwdefaults__, cells, used
        case types.MethodType():
            return value.__func__, value.__self__
        case functools.partial():
            return value.func, value.args, value.keywords
        case dict():
            return list(value.items())
        case set() | frozenset():
            return sorted(map(repr, value))
        case np.ndarray() if value.dtype == object:
            return value.shape, value.ravel().tolist()
        case np.ndarray() | jax.Array():
            return hashable(value)
        case jax.tree_util.PyTreeDef():
            return [value.node_data(), value.children()]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value).__name__, [getattr(value, field.name) for field in dataclasses.fields(value)]
    is_jaxs = type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
    if is_jaxs or isinstance(value, numbers.Number | str | bytes | type | None):
        return None
    try:
        return pickle.dumps(value)
    except Exception:
        return (type(value).__name__, vars(value)) if hasattr(value, "__dict__") else None


def _chunks(value: object, within: tuple[int, ...] = ()) -> Iterator[bytes]:
    if id(value) in within:
        yield b"itself"
    elif isinstance(value, tuple | list):
        yield b"%d items" % len(value)
        for item in value:
            yield from _chunks(item, (*within, id(value)))
    elif (contents := _contents(value)) is not None:
        yield from _chunks(contents, (*within, id(value)))
    else:
        yield value if isinstance(value, bytes) else repr(value).encode()


def digest(tree: object) -> str:
    """A hexadecimal hash of a pytree's structure and numbers. A callback goes by its code and its data."""
    total = hashlib.sha256()
    for chunk in _chunks(jax.tree.flatten(jax.device_get(tree))):
        total.update(b"%d:%b" % (len(chunk), chunk))
    return total.hexdigest()
