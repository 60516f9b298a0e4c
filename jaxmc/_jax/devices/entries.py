"""A function of one particle, rewritten so that each entry of a small array is a number of its own.

Under `vmap` a small array has the particles on its first axis, and XLA's CPU loops over such an array do
not vectorise. Entry by entry, every loop runs over the particles alone, and an entry that nothing reads is
never computed.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Result = TypeVar("Result")
Value = Any
"""An array, or a NumPy array of objects that holds its entries."""

_SMALL = 16

_ELEMENTWISE = (
    *("abs", "add", "and", "convert_element_type", "div", "eq", "ge", "gt", "integer_pow", "le", "log", "lt"),
    *(
        "max",
        "min",
        "mul",
        "name",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "select_n",
        "sqrt",
        "square",
        "sub",
        "tanh",
    ),
)
_REDUCTIONS = {"reduce_sum": jax.lax.add, "reduce_max": jax.lax.max, "reduce_min": jax.lax.min}


def _broadcast(one: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: object) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, one.shape, strict=True))
    return np.broadcast_to(one.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(one: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: tuple) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * one.ndim), ...)
    return one[index]


def _reshape(one: np.ndarray, *, new_sizes: tuple, dimensions: tuple | None, **_: object) -> np.ndarray:
    return (one if dimensions is None else one.transpose(dimensions)).reshape(new_sizes)


_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda one, *, dimensions: one.squeeze(dimensions),
    "transpose": lambda one, *, permutation: one.transpose(permutation),
    "rev": lambda one, *, dimensions: np.flip(one, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}


def bind(equation: JaxprEqn, *inputs: Value) -> list[jax.Array]:
    """The results of an equation's primitive on these inputs."""
    bound = equation.primitive.get_bind_params(equation.params)
    # Before JAX 0.10 the functions that a primitive calls came apart from its parameters.
    functions, params = bound if isinstance(bound, tuple) else ((), bound)
    result = equation.primitive.bind(*functions, *inputs, **params)
    return list(result) if equation.primitive.multiple_results else [result]


def _is_split(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_small(aval: Any) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype) and 0 < math.prod(aval.shape) <= _SMALL


def _held(entries: Sequence[Value], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _split(value: Value) -> np.ndarray:
    if _is_split(value):
        return value
    if not (shape := np.shape(value)):
        return _held([value], ())
    if not isinstance(value, jax.Array):
        return _held(list(np.asarray(value).flat), shape)
    corners = ((at, [i + 1 for i in at]) for at in np.ndindex(shape))
    return _held([jax.lax.reshape(jax.lax.slice(value, *ends), ()) for ends in corners], shape)


def _whole(value: Value) -> Value:
    if not _is_split(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.shape else value.item()


def _by_entry(equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    if name in _MOVES:
        return _MOVES[name](*inputs, **equation.params)
    if name in _REDUCTIONS:
        axes = equation.params["axes"]
        rows = np.moveaxis(inputs[0], axes, range(len(axes))).reshape(-1, math.prod(shape))
        return _held([functools.reduce(_REDUCTIONS[name], row) for row in rows.T], shape)
    columns = zip(*(np.broadcast_to(one, shape).flat for one in inputs), strict=True)
    return _held([bind(equation, *column)[0] for column in columns], shape)


def _run(closed: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
    jaxpr = closed.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))

    def find(atom: Any) -> Value:
        return np.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else known[atom]  # type: ignore[attr-defined]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(find, equation.invars))
        small = all(_is_small(one.aval) for one in (*equation.invars, *equation.outvars))
        if name == "jit":
            results = _run(equation.params["jaxpr"], operands)
        elif small and name in (*_ELEMENTWISE, *_MOVES, *_REDUCTIONS):
            results = [_by_entry(equation, list(map(_split, operands)))]
        else:
            results = bind(equation, *map(_whole, operands))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(find, jaxpr.outvars))


def mapped_by_entry(function: Callable[..., Result], axes: tuple) -> Callable[..., Result]:
    """`jax.vmap(function, axes, -1)`."""

    def mapped(*arguments: object) -> Result:
        forms = []

        def one(*own: object) -> list[Value]:
            closed, form = jax.make_jaxpr(function, return_shape=True)(*own)
            forms.append(form)
            results = _run(closed, jax.tree.leaves(own))
            return [list(part.flat) if _is_split(part) else part for part in results]

        def joined(form: jax.ShapeDtypeStruct, rows: Value) -> jax.Array:
            if not isinstance(rows, list):
                return rows
            return jnp.stack(jax.lax.optimization_barrier(rows)).reshape(*form.shape, -1)

        results = jax.vmap(one, axes, -1)(*arguments)
        leaves, tree = jax.tree.flatten(forms[0])
        return jax.tree.unflatten(tree, map(joined, leaves, results))

    return mapped
