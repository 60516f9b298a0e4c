"""What a run records. Each probe is linear in the measure, so it telescopes as the measure does."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc._jax.tracing.part import Part
from jaxmc._model.equation import Equation
from jaxmc._model.interactions.base import Cloud, Operators
from jaxmc._model.interactions.moments import weighted_sum
from jaxmc._model.interactions.summary import Summary

Record: TypeAlias = PyTree[Summary]
Observed = Callable[[], Float[Array, "entries n"]]
"""The observable at each particle."""


class Probe(Part, abc.ABC):
    """A way to summarise a cloud for the answer."""

    averages: ClassVar[bool] = False
    """Whether the answer comes from the observable's mean."""

    @property
    def is_idle(self) -> bool:
        """Whether it records the same of every cloud."""
        return False

    @abc.abstractmethod
    def summarise(self, cloud: Cloud, observed: Observed, operators: Operators) -> Record: ...

    def answer(self, equation: Equation, record: Record) -> PyTree[Array]:
        """The answer that one system's record at one time gives."""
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
class Watched(Probe):
    """Another probe's record, and a vector that shows whether the state still moves.

    That holds each component's mean, each one's standard deviation within a block, and any part of the
    mean field that is the same for all particles.
    """

    probe: Probe

    leaves = ("probe",)

    def summarise(self, cloud: Cloud, observed: Observed, operators: Operators) -> Record:
        def total(values: Array) -> Array:
            return weighted_sum(values, cloud.masses, operators.setting.hardware).mass

        states = cloud.states.reshape(-1, len(cloud.masses))
        sums, mass = total(states), jnp.maximum(cloud.masses.sum(), 1e-30)
        spreads = jnp.sqrt(mass * total(jnp.square(states - (sums / mass)[:, None])))
        summaries = zip(operators.interactions, operators.summarise(cloud), strict=True)
        fields = jax.tree.leaves([summary for one, summary in summaries if not one.pointwise])
        watched = jnp.concatenate([sums, spreads, *(field.reshape(-1) for field in fields)])
        return self.probe.summarise(cloud, observed, operators), Summary(watched)

    def answer(self, equation: Equation, record: Record) -> tuple[PyTree[Array], Array]:
        return self.probe.answer(equation, record[0]), record[1].mass


@dataclasses.dataclass(frozen=True)
class MeanFieldSummaries(Probe):
    """The summaries from which m can be evaluated at any x."""

    def summarise(self, cloud: Cloud, observed: Observed, operators: Operators) -> Record:
        return operators.summarise(cloud)


@dataclasses.dataclass(frozen=True)
class Distribution(Probe):
    """The observable's distribution function, P(observable ≤ y), at each y of the increasing `nodes`."""

    nodes: Float[Array, " nodes"]

    leaves = ("nodes",)

    @property
    def is_idle(self) -> bool:
        return bool(np.isinf(self.nodes).all())

    def summarise(self, cloud: Cloud, observed: Observed, operators: Operators) -> Record:
        values = observed()[0]
        cell = jnp.searchsorted(self.nodes, values, method="scan_unrolled")
        # A value that is not finite must show in the answer.
        masses = cloud.masses + jnp.where(jnp.isfinite(values) | (cloud.masses == 0), 0, jnp.nan)
        cell = jnp.where(jnp.isfinite(values), cell, 0)
        return Summary(jnp.zeros(len(self.nodes), float).at[cell].add(masses, mode="drop"))

    def answer(self, equation: Equation, record: Record) -> Array:
        return jnp.cumsum(record.mass)
