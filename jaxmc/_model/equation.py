"""The equation, as the engines take it."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
from jaxtyping import Array

from jaxmc._jax.tracing.digest import digest
from jaxmc._jax.tracing.function import Function, functions_in
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.part import Part
from jaxmc._jax.tracing.structure import MeanFieldForm, Structure
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._model.events.base import Event
from jaxmc._model.initial import Initial
from jaxmc._model.interactions.base import Interaction


@dataclasses.dataclass(frozen=True)
class Traits:
    """The shapes and other static facts that tracing finds in a model and its observable."""

    state: tuple[int, ...]
    noises: int
    """How many Brownian motions of its own drive one particle."""
    common_noises: int
    matrix_noise: bool
    """Whether `diffusion` is a (d, r) matrix. If not, it broadcasts to the state."""
    matrix_common: bool
    observed: Structure
    answer: Structure
    """The structure of the statistic's result, or else of the observable's."""
    field: MeanFieldForm
    uses_time: bool
    """Whether the dynamics read t."""


@dataclasses.dataclass(frozen=True, eq=False)
class Equation(Part):
    """A model and a question, traced once. It holds none of the user's Python, so it cannot change.

    Coefficients and the observable take (t, x, m, p), where m is a list with a real array for each
    interaction and p is `params`. Equations that differ only in their numbers share compiled code.
    """

    drift: Function
    diffusion: Function | None
    common_diffusion: Function | None
    initial: Initial
    horizon: Array
    params: list[Array]
    interactions: tuple[Interaction, ...]
    events: tuple[Event, ...]
    observable: Function
    """It returns a flat vector, which `traits.observed` unpacks."""
    statistic: Function | None
    """It maps the mean of that flat vector to the one that `traits.answer` unpacks."""
    guess: Function | None
    """(key, t, p) -> x, a draw from the first law of the Picard methods."""
    traits: Traits

    leaves: ClassVar = (
        *("drift", "diffusion", "common_diffusion", "initial", "horizon", "params"),
        *("interactions", "events", "observable", "statistic", "guess"),
    )

    @property
    def has_rare_starts(self) -> bool:
        """Whether a small share of the initial law may matter.

        It may be unlike the rest, or a threshold may single it out.
        """
        averaged = functions_in([one.integrand for one in self.interactions])
        singled = any(one.rough("x", "y") for one in (*averaged, *functions_in(self.events)))
        singled |= bool(self.interactions) and any(
            one.jumps("x") for one in functions_in((self.drift, self.diffusion))
        )
        return self.initial.has_rare_parts or (singled and self.initial.dimensions > 0)

    def with_series(self) -> "Equation":
        """The same equation with sin and cos as series, which are faster on a CPU."""

        def is_function(node: object) -> bool:
            return isinstance(node, Function)

        return jax.tree.map(
            lambda node: node.with_series() if is_function(node) else node, self, is_leaf=is_function
        )

    @jax.transfer_guard("allow")
    def observing(self, observable: Callable[..., object]) -> "Equation":
        """The equation with no statistic and another observable, of (t, x, m, p) as the engines hold them."""
        shapes = self.traits.field.shapes
        field = MeanFieldForm(jax.tree.structure([0] * len(shapes)), shapes, (False,) * len(shapes))
        tracer = Tracer(Params(tuple(self.params)), self.traits.state, field)
        traced, observed = tracer.structured(observable, "observable", "t", "x", "m", "p")
        traits = dataclasses.replace(self.traits, observed=observed, answer=observed)
        return self.replace(observable=traced, statistic=None, traits=traits)

    def digest(self) -> str:
        """A hash of what is computed, numbers included, that is the same in every process."""
        return digest(self)
