"""Interaction through expectations that do not depend on the particle's own state."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.tracing.function import Function
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._model.interactions.base import Cloud, Interaction, Operator, Setting
from jaxmc._model.interactions.line import Integrand, Line, LineOperator
from jaxmc._model.interactions.summary import Summary


def weighted_sum(values: Float[Array, "*shape n"], masses: Float[Array, " n"], hardware: Hardware) -> Summary:
    """Σ_i w_i v_i, in short runs that round little. XLA's CPU product is faster than its sum."""
    terms = hardware.barrier(values * masses.reshape(*[1] * (values.ndim - 1), -1))
    if not hardware.tuning.on_cpu:
        return Summary(terms.sum(-1))
    run = math.gcd(len(masses), 128)
    parts = jnp.matmul(terms.reshape(-1, run), jnp.ones(run, terms.dtype), precision="highest")
    return Summary(parts.reshape(*terms.shape[:-1], -1).sum(-1))


class OfFunction(Interaction):
    """An interaction that has the shape of one function's result."""

    @property
    def function(self) -> Function:
        return getattr(self, self.leaves[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape

    @property
    def is_complex(self) -> bool:
        return self.function.is_complex

    def at_scalars(self, params: list[Array], *states: Array) -> Array:
        """The function at scalar states, which it may have been traced for as vectors of one component."""
        return self.function(
            *(one.reshape(self.function.program.arguments[0].shape) for one in states), params
        )


@dataclasses.dataclass(frozen=True)
class Moments(OfFunction):
    """m = E f(Y, p), a real or complex array of any shape: the paper's non-interacting kernels.

    This is the cheapest interaction. Prefer it whenever a kernel factors, as
    sin(x - y) = sin x cos y - cos x sin y does.
    """

    f: Callable[..., object]

    leaves: ClassVar[tuple[str, ...]] = ("f",)
    pointwise = False

    def frozen(self, tracer: Tracer) -> Self:
        return self.replace(f=tracer(self.f, "The function in Moments", "y", "p", complex_ok=True))

    def nudged(self, by: np.ndarray) -> Interaction:
        return _Nudged(self.f, by.reshape(self.shape))

    def operator(self, setting: Setting) -> Operator:
        def summarise(cloud: Cloud) -> Summary:
            values = jax.vmap(self.function, (-1, None), -1)(cloud.states, setting.params)
            return weighted_sum(values, cloud.masses, setting.hardware)

        return Operator(summarise, evaluate=lambda summary, x: summary.mass)

    def on_line(self, line: Line, params: list[Array]) -> LineOperator:
        each = jax.vmap(lambda y: self.at_scalars(params, y))
        integrand = Integrand.of(each, line, self.function.rough("y"))
        return LineOperator(
            lambda law: integrand.expectation(law)[0], lambda law: integrand.expectation(law)[2].max()
        )

    @property
    def integrand(self) -> Function:
        return self.function


@dataclasses.dataclass(frozen=True)
class _Nudged(Moments):
    by: Any

    leaves = ("f", "by")

    def operator(self, setting: Setting) -> Operator:
        return super().operator(setting)._replace(evaluate=lambda summary, x: summary.mass + self.by)
