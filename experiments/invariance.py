"""Other ways to write a model, none of which changes its answer.

Each returns a model whose observable gives what the original's gave. So two solves must agree within their
errors, whether or not the answer is known.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc


def _listed(events: Any) -> tuple:
    return () if events is None else tuple(events) if isinstance(events, tuple | list) else (events,)


def _each(change: Callable[..., Any], interaction: Any, *others: Any) -> Any:
    """`change` of each of a model's interactions, with its part of any m."""
    if isinstance(interaction, dict):
        return {name: change(one, *(other[name] for other in others)) for name, one in interaction.items()}
    return None if interaction is None else change(interaction, *others)


def _value(given: Any, *arguments: Any) -> jax.Array:
    """A coefficient's value, whether it is a function or a constant."""
    return jnp.asarray(given(*arguments) if callable(given) else given, float)


def _observable(model: jaxmc.Model) -> Callable[..., Any]:
    """The model's observable, as a function of (t, x, m, p)."""
    given = model.observable or (lambda x: x)
    return given if len(inspect.signature(given).parameters) == 4 else lambda t, x, m, p: given(x)


def _reading(interaction: Any, state: Callable[[jax.Array], jax.Array]) -> Any:
    """The interaction, with its function reading each state through `state`."""
    if isinstance(interaction, jaxmc.Moments | jaxmc.Conditional):
        return dataclasses.replace(interaction, f=lambda y, p: interaction.f(state(y), p))
    if isinstance(interaction, jaxmc.Kernel):
        return dataclasses.replace(interaction, k=lambda x, y, p: interaction.k(state(x), state(y), p))
    return interaction


def can_mirror(model: jaxmc.Model) -> bool:
    """Whether the length in `rescaled` may be negative. A threshold is only ever met from below."""
    return not any(isinstance(wall, jaxmc.Reset) for wall in _listed(model.boundary))


def rescaled(model: jaxmc.Model, length: float = 1.0, origin: float = 0.0, time: float = 1.0) -> jaxmc.Model:
    """The model of origin + length × X, on a clock that shows time × t. A negative length is a mirror."""
    if length < 0 and not can_mirror(model):
        raise ValueError("A model with a Reset has no mirror image.")

    def new(x: Any) -> Any:
        return origin + length * x if origin else length * x

    def old(x: jax.Array) -> jax.Array:
        return (x - origin if origin else x) / length

    def old_field(interaction: Any, m: Any) -> Any:
        if isinstance(interaction, jaxmc.Tail):
            return m if length > 0 else 1 - m
        factor = {jaxmc.Density: abs(length), jaxmc.Flux: time}.get(type(interaction))
        return m if factor is None else factor * m

    def read(t: jax.Array, x: jax.Array, m: Any, p: Any) -> tuple:
        return t / time, old(x), _each(old_field, model.interaction, m), p

    def coefficient(given: Any, factor: float) -> Any:
        if callable(given):
            return lambda t, x, m, p: factor * _value(given, *read(t, x, m, p))
        return None if given is None else factor * np.asarray(given, float)

    def interaction(one: Any) -> Any:
        if isinstance(one, jaxmc.Convolution):
            return dataclasses.replace(one, k=lambda z, p: one.k(z / length, p))
        return _reading(one, old)

    def wall(one: Any) -> Any:
        names = ("threshold", "to") if isinstance(one, jaxmc.Reset) else ("low", "high")
        ends = [
            None if (end := getattr(one, name)) is None else new(np.asarray(end, float)) for name in names
        ]
        return dataclasses.replace(one, **dict(zip(names, ends if length > 0 else ends[::-1], strict=True)))

    def jumps(one: jaxmc.Jumps) -> jaxmc.Jumps:
        return jaxmc.Jumps(
            lambda t, x, m, p: _value(one.rate, *read(t, x, m, p)) / time,
            lambda key, t, x, m, p: length * _value(one.size, key, *read(t, x, m, p)),
        )

    if isinstance(law := model.initial, jaxmc.Normal) and law.cov is None:
        initial = jaxmc.Normal(new(law.mean), abs(length) * law.std)
    elif isinstance(law, float | int | list | np.ndarray):
        initial = new(np.asarray(law, float))
    else:
        initial = jaxmc.Transformed(law, lambda x, p: new(x))
    return model.replace(
        drift=coefficient(model.drift, length / time),
        diffusion=coefficient(model.diffusion, abs(length) / math.sqrt(time)),
        common_diffusion=coefficient(model.common_diffusion, abs(length) / math.sqrt(time)),
        initial=initial,
        horizon=time * model.horizon,
        interaction=_each(interaction, model.interaction),
        observable=lambda t, x, m, p: _observable(model)(*read(t, x, m, p)),
        boundary=tuple(map(wall, _listed(model.boundary))) or None,
        jumps=tuple(map(jumps, _listed(model.jumps))) or None,
    )


def extended(model: jaxmc.Model, shape: tuple[int, ...] = (), *, clock: bool = False) -> jaxmc.Model:
    """The model, whose state has this shape, with one more component, which starts at 0.

    That component is idle. As a `clock` it is the time, and the coefficients read it in place of t.
    """
    size = math.prod(shape)

    def old(x: jax.Array) -> jax.Array:
        return x[:size].reshape(shape)

    def padded(value: jax.Array, last: float = 0.0) -> jax.Array:
        if value.ndim == 2:
            return jnp.pad(value, ((0, 1), (0, 0)))
        return jnp.append(jnp.broadcast_to(value, (size,)), jnp.full(1, last, value.dtype))

    def read(t: jax.Array, x: jax.Array, m: Any, p: Any) -> tuple:
        return x[size] if clock else t, old(x), m, p

    def coefficient(given: Any, last: float = 0.0) -> Any:
        return None if given is None else lambda t, x, m, p: padded(_value(given, *read(t, x, m, p)), last)

    def confined(part: Any) -> Any:
        """A wall or an interaction that named no component, and so meant those of the original."""
        if getattr(part, "component", 0) is not None:
            return part
        return dataclasses.replace(part, component=tuple(range(size)) if size > 1 else 0)

    def jumps(one: jaxmc.Jumps) -> jaxmc.Jumps:
        return jaxmc.Jumps(
            lambda t, x, m, p: _value(one.rate, *read(t, x, m, p)),
            lambda key, t, x, m, p: padded(_value(one.size, key, *read(t, x, m, p))),
        )

    if isinstance(model.initial, float | int | list | np.ndarray):
        initial: Any = np.append(model.initial, 0.0)
    else:
        initial = jaxmc.Transformed(model.initial, lambda x, p: padded(x))
    return model.replace(
        drift=coefficient(model.drift, float(clock)),
        diffusion=coefficient(model.diffusion),
        common_diffusion=coefficient(model.common_diffusion),
        initial=initial,
        interaction=_each(lambda one: confined(_reading(one, old)), model.interaction),
        # A clock stops at an absorbing wall, so the observable keeps the true time.
        observable=lambda t, x, m, p: _observable(model)(t, old(x), m, p),
        boundary=tuple(map(confined, _listed(model.boundary))) or None,
        jumps=tuple(map(jumps, _listed(model.jumps))) or None,
    )
