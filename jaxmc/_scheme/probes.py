"""What a run records. Each probe is linear in the measure, so it telescopes as the measure does."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._equation.model import Observable
from jaxmc._interactions.calls import call
from jaxmc._interactions.grid import Grid
from jaxmc._interactions.moments import weighted_sum
from jaxmc._interactions.summary import Summaries, Summary


class Probe(Protocol):
    """A pytree that summarises a weighted cloud."""

    def summarise(self, observable: Observable, cloud: Array, weights: Array, field: Summaries) -> Any:
        """The record of a cloud, whose summaries for the model's interaction are `field`."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Expectation:
    """The mean of the observable."""

    def summarise(self, observable: Observable, cloud: Array, weights: Array, field: Summaries) -> Summary:
        return weighted_sum(lambda x: call(observable, x), cloud, weights)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Field:
    """The summaries from which m can be evaluated at any x."""

    def summarise(self, observable: Observable, cloud: Array, weights: Array, field: Summaries) -> Summaries:
        return field


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Distribution:
    """P(observable < node) at every node of a one-dimensional grid."""

    grid: Grid
    cells: int = dataclasses.field(metadata={"static": True})

    def summarise(self, observable: Observable, cloud: Array, weights: Array, field: Summaries) -> Summary:
        below, _ = self.grid.axis(0, self.cells).locate(jax.vmap(lambda x: call(observable, x))(cloud))
        return Summary(jnp.cumsum(jnp.zeros(self.cells, weights.dtype).at[below + 1].add(weights)))
