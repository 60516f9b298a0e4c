"""Running a program: what stands in for some primitives, and like steps taken together."""

import collections
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike

from jaxmc._jax.internals import Op, bind, has_effects, is_branch, is_join, op
from jaxmc._jax.tracing.program import Operand, Program, Slot, Step, hashable
from jaxmc._jax.tracing.series import SERIES

Watch = Callable[[JaxprEqn, list[Any], list[Array]], None]
"""A function that is called with each step's equation, operands and results."""

_FEWEST_TOGETHER = 32
"""So many like steps run as one. Models written by component have fewer, and XLA fuses those better."""


def _off_zero(x: Array, value: Array) -> Array:
    """Where to take a root's slope: at the least positive float, if x is 0 or outside the domain.

    A clip or a `where` multiplies that slope by 0, and so does a norm at 0. An infinite one would give NaN.
    """
    return jnp.where((x == 0) | jnp.isnan(value), jnp.finfo(x.dtype).tiny, x)


_sqrt, _power = jax.custom_jvp(lambda x: jax.lax.sqrt(x)), jax.custom_jvp(lambda x, n: jax.lax.pow(x, n))
_sqrt.defjvps(lambda dx, root, x: dx * (0.5 * jax.lax.rsqrt(_off_zero(x, root))))
_power.defjvps(
    lambda dx, value, x, n: dx * (n * _off_zero(x, value) ** (n - 1)),
    lambda dn, value, x, n: dn * jnp.where(x > 0, value * jnp.log(jnp.where(x > 0, x, 1)), 0),
)


def _apply(step: Step, constants: Sequence[ArrayLike], series: bool, *inputs: Any) -> list[Array]:
    """The results of one step."""
    name, last = op(step.equation), step.operands[-1] if step.operands else None
    if is_branch(step.equation):
        branches = [functools.partial(run, branch, constants, series) for branch in step.inner]
        return list(jax.lax.switch(inputs[0], branches, *inputs[1:]))
    if all(getattr(one, "dtype", None) in (np.float32, np.float64) for one in inputs):
        if series and name in SERIES:
            return [SERIES[name](*inputs)]
        if name == Op.SQRT:
            return [_sqrt(*inputs)]
        if name == Op.POWER and (isinstance(last, Slot) or np.any(inputs[1] % 1)):
            return [_power(*inputs)]
        if name == Op.QUOTIENT and isinstance(last, Slot) and last.store == "constants":
            # XLA does this for a number that it can see, and a product is much the faster.
            return [jax.lax.mul(inputs[0], 1 / inputs[1])]
    return bind(step.equation, *inputs)


def schedule(program: Program) -> list[list[Step]]:
    """The steps in an order in which they can run, with like steps in groups that can run as one.

    A Python loop that fills a dict repeats the same steps on other numbers, and XLA would compile each
    copy. Steps are alike if they differ only in their operands' values, and are equally far from the
    arguments, so that none needs another's result.
    """
    one_by_one = [[step] for step in program.steps]
    if len(one_by_one) < _FEWEST_TOGETHER or any(has_effects(step.equation) for step in program.steps):
        return one_by_one
    depths = [0] * len(program.arguments)
    groups: dict[tuple[int, Hashable], list[Step]] = collections.defaultdict(list)
    for step in program.steps:
        slots = [one for one in step.operands if isinstance(one, Slot)]
        depth = 1 + max((depths[one.position] for one in slots if one.store == "values"), default=0)
        depths += [depth] * len(step.equation.outvars)
        sources = tuple(one.store if isinstance(one, Slot) else hashable(one) for one in step.operands)
        groups[depth, (step.form, sources, tuple(str(one.aval) for one in step.equation.invars))].append(step)
    if max(map(len, groups.values())) < _FEWEST_TOGETHER:
        return one_by_one
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


class _Row(NamedTuple):
    """One step's result among those of its group."""

    results: Array
    row: int


def _whole(value: Any) -> Any:
    return value.results[value.row] if isinstance(value, _Row) else value


def _stacked(values: Sequence[Any]) -> Array:
    """`jnp.stack`, by one lookup in the groups' results, which are then never taken apart."""
    rows = [one if isinstance(one, _Row) else _Row(jnp.asarray(one)[None], 0) for one in values]
    sources = {id(one.results): one.results for one in rows}
    starts = dict(zip(sources, itertools.accumulate(map(len, sources.values()), initial=0), strict=False))
    pool, order = jnp.concatenate(list(sources.values())), [starts[id(one.results)] + one.row for one in rows]
    return pool if order == list(range(len(pool))) else pool[np.array(order)]


def _joined(step: Step, operands: Sequence[Any]) -> Array:
    """The result of a step that joins its operands along the first axis."""
    runs = itertools.groupby(zip(step.equation.invars, operands, strict=True), lambda pair: str(pair[0].aval))
    shape = step.equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    return jnp.concatenate([_stacked([one for _, one in run]).reshape(-1, *shape[1:]) for _, run in runs])


def run(
    program: Program,
    constants: Sequence[ArrayLike],
    series: bool,
    *arguments: Array,
    watch: Watch | None = None,
) -> list[Array]:
    """A program's results, with `SERIES` in place of some primitives if `series`."""
    values: dict[int, Any] = dict(enumerate(arguments))
    stores: dict[str, Any] = {"constants": constants, "values": values}

    def read(operands: Sequence[Operand]) -> list[Any]:
        return [stores[one.store][one.position] if isinstance(one, Slot) else one for one in operands]

    for group in [[step] for step in program.steps] if watch else schedule(program):
        apply, first = functools.partial(_apply, group[0], constants, series), read(group[0].operands)
        columns = list(zip(*(step.operands for step in group), strict=True))
        axes = tuple(0 if isinstance(one[0], Slot) and len(set(one)) > 1 else None for one in columns)
        if 0 in axes:
            pairs = zip(map(read, columns), axes, strict=True)
            results = jax.vmap(apply, axes)(
                *(_whole(one[0]) if axis is None else _stacked(one) for one, axis in pairs)
            )
            by_step: list[list[Any]] = [[_Row(one, row) for one in results] for row in range(len(group))]
        elif is_join(group[0].equation) and any(isinstance(one, _Row) for one in first):
            by_step = [[_joined(group[0], first)]] * len(group)
        else:
            by_step = [apply(*map(_whole, first))] * len(group)
        if watch:
            watch(group[0].equation, first, by_step[0])
        for step, own in zip(group, by_step, strict=True):
            values.update(enumerate(own, step.first_result))
    return list(map(_whole, read(program.results)))
