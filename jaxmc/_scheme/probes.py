"""What a run records. Each probe is linear in the measure, so it telescopes as the measure does."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmc._equation.equation import Equation
from jaxmc._interactions.base import Cloud, Operators
from jaxmc._interactions.grid import Grid
from jaxmc._interactions.moments import weighted_sum
from jaxmc._interactions.summary import Summary
from jaxmc._tracing.part import Part

Record = PyTree[Summary]
Observed = Callable[[], Float[Array, "entries n"]]
"""The observable at each particle."""


class Probe(Part, abc.ABC):
    """A way to summarise a cloud for the answer."""

    averages: ClassVar[bool] = False
    """Whether the answer comes from the observable's mean."""

    @abc.abstractmethod
    def summarise(self, cloud: Cloud, observed: Observed, operators: Operators) -> Record: ...

    def answer(self, equation: Equation, record: Record) -> PyTree[Array]:
        """What one system's record at one time says."""
        return record


@dataclasses.dataclass(frozen=True)
class Expectation(Probe):
    """The mean of the observable, or a statistic of that."""

    averages = True

    def summarise(self, cloud: Cloud, observed: Observed, operators: Operators) -> Record:
        return weighted_sum(observed(), cloud.masses, operators.setting.hardware)

    def answer(self, equation: Equation, record: Record) -> Array:
        return record.mass if equation.statistic is None else equation.statistic(record.mass)


@dataclasses.dataclass(frozen=True)
class Field(Probe):
    """The summaries from which m can be evaluated at any x."""

    def summarise(self, cloud: Cloud, observed: Observed, operators: Operators) -> Record:
        return operators.summarise(cloud)


@dataclasses.dataclass(frozen=True)
class Distribution(Probe):
    """P(observable < node) at every node of a one-dimensional grid."""

    grid: Grid
    cells: int

    leaves = ("grid",)

    def summarise(self, cloud: Cloud, observed: Observed, operators: Operators) -> Record:
        below, _ = self.grid.axis(0, self.cells).locate(observed()[0], operators.setting.hardware)
        return Summary(jnp.zeros(self.cells, float).at[below + 1].add(cloud.masses))

    def answer(self, equation: Equation, record: Record) -> Array:
        return jnp.cumsum(record.mass)
