"""Interaction through a conditional expectation."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._jax.tracing.function import Function
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._jax.tracing.values import chosen_component
from jaxmc._model.interactions.base import Setting
from jaxmc._model.interactions.detail import Detail, Sampled, of_regression
from jaxmc._model.interactions.line import Line, LineOperator
from jaxmc._model.interactions.local import LINE_CELLS, Local, Mesh, sharpening
from jaxmc._model.interactions.moments import OfFunction

_EMPTY = 1e-12
_NEARBY = 8
_TRACE = 1e-15
"""A share of the whole law's mean that is below rounding, and whose square float32 still holds."""


@dataclasses.dataclass(frozen=True)
class Conditional(Local, OfFunction):
    """m = E[f(Y, p) given Y[given] = x[given]], a real or complex array of any shape.

    It is a ratio of two sums over the particles near x, on nodes that follow the law and thin out in
    its tails. Each entry of m lies between values that f takes, so m is positive if f is. It is so too if
    f is 0 at some particles and positive at the rest. Where no particle is near, m is the mean over a wider
    interval, and failing that over the whole law.

    `solve` chooses the nodes' spacing, and its bias is in the error as "grid". The condition is on one
    component. The multilevel methods are refused, since their measure is signed.
    """

    f: Callable[..., object]
    given: int = 0

    leaves = ("f",)
    needs_probability = True

    def frozen(self, tracer: Tracer) -> Self:
        given = chosen_component(self.given, tracer.state, "Conditional", "given")
        return self.replace(
            given=given, f=tracer(self.f, "The function in Conditional", "y", "p", complex_ok=True)
        )

    @property
    def components(self) -> tuple[int, ...]:
        return (self.given,)

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        """More than a density has, since a mean over few particles need not be noisy."""
        return (*LINE_CELLS, 8192, 32768)

    def detail(self, sample: Sampled, setting: Setting) -> Detail:
        return of_regression(self.places(sample.states, setting)[0], sample.masses, sample.values)

    def carried(self, states: Array, masses: Array, setting: Setting) -> Array:
        values = jax.vmap(self.function, (-1, None), -1)(states, setting.params).reshape(-1, len(masses))
        return jnp.concatenate([masses[None], setting.hardware.barrier(values * masses[None])])

    def table(self, deposits: Array, mesh: Mesh, t: Array) -> Array:
        ring = mesh.ring(self.given)
        sums = deposits = ring.closed(deposits) if ring else deposits
        nearby = deposits.reshape(-1, _NEARBY, deposits.shape[1]).sum(1)
        for wider in (jnp.repeat(nearby, _NEARBY, 0), nearby.sum(0)[None]):
            sums = jnp.where(sums[:, :1] > _EMPTY, sums, wider)
        means = mesh.setting.hardware.barrier(sums[:, 1:] / sums[:, :1])
        near = jnp.stack([jnp.roll(means, shift, 0) for shift in (-1, 0, 1)])
        limits = (means + near.min(0)) / 2, (means + near.max(0)) / 2
        means = jnp.clip(means + sharpening(means, deposits[:, :1]), *limits)
        # The few particles near a node may all have f = 0, though the law does not. A model may divide by m.
        means = jnp.where(means == 0, _TRACE * nearby[:, 1:].sum(0) / nearby[:, 0].sum(), means)
        return (ring.opened(means) if ring else means).reshape(-1, *self.shape)

    def on_line(self, line: Line, params: list[Array]) -> LineOperator:
        """Given a scalar state, nothing is left to average over."""
        values = jax.vmap(lambda y: self.at_scalars(params, y))(line.nodes)
        return LineOperator(lambda law: values)

    @property
    def integrand(self) -> Function:
        return self.function
