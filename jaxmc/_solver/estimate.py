"""What the solver returns."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmc._equation.plan import Plan, level_steps
from jaxmc._solver.assessment import assess
from jaxmc._solver.design import Design, Job
from jaxmc._solver.tally import Tally


class Levels(NamedTuple):
    """The observable at the horizon, level by level, coarsest first.

    A one-level method shows here its complete runs with fewer steps, which measure its bias. For an
    array observable, each figure is of the entry where it is largest.

    Attributes:
        steps: Euler steps.
        particles: particles in each replicate.
        mean: the mean of the level's correction to the one before; on the first level, of the value.
        variance: the variance of that for one particle.
    """

    steps: np.ndarray
    particles: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Iterations(NamedTuple):
    """The Picard iterations of the main run. A method that does not iterate has one.

    Attributes:
        value: the estimate after each iteration, before any extrapolation.
        variance: the variance of each correction for one particle, by iteration and level of the plan.
    """

    value: np.ndarray
    variance: np.ndarray


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Arrays are by time and entry, with the entries flattened."""

    path: np.ndarray
    path_error: np.ndarray
    sources: dict[str, np.ndarray]
    """The error at the horizon, by source."""
    plan: Plan
    replicates: int
    groups: int
    levels: Levels
    iterations: Iterations
    cost: float = 0.0
    shortfall: str = ""
    """Why the tolerance was not met, if it was not."""
    notes: tuple[str, ...] = ()


def _ladder_levels(design: Design, tallies: Mapping[Job, Tally]) -> Levels:
    jobs = design.ladder[::-1]
    means = [0.0, *(tallies[job].ends.mean(0) for job in jobs)]
    values = [0.0, *(tallies[job].glance.values.astype(float) for job in jobs)]
    changes = [np.ravel(np.subtract(fine, coarse)) for coarse, fine in itertools.pairwise(means)]
    masses = tallies[jobs[0]].glance.masses

    def variance(samples: np.ndarray) -> float:
        return np.average(np.square(samples - np.average(samples, 0, masses)), 0, masses).max()

    return Levels(
        steps=np.array([job.plan.steps for job in jobs]),
        particles=np.array(
            [design.heavy if job == design.ladder[design.anchor] else design.light for job in jobs]
        ),
        mean=np.array([change[np.abs(change).argmax()] for change in changes]),
        variance=np.array([variance(np.subtract(b, a)) for a, b in itertools.pairwise(values)]),
    )


def estimate_of(design: Design, tallies: Mapping[Job, Tally], order: int) -> Estimate:
    """The estimate at all recorded times, with one order of extrapolation."""
    found = assess(design, tallies, whole_path=True)[order]
    plan = design.plan(design.heavy).replace(extrapolation=order)
    values, means, variances = tallies[design.heavy_job].diagnostics()
    if plan.levels == 1:
        levels = _ladder_levels(design, tallies)
    else:
        levels = Levels(np.array(level_steps(plan)), np.array(plan.particles[-1]), means[-1], variances[-1])
    return Estimate(
        path=found.value,
        path_error=found.error,
        sources={source: part[-1] for source, part in found.sources.items()},
        plan=plan,
        replicates=design.replicates,
        groups=found.groups,
        levels=levels,
        iterations=Iterations(values, variances),
    )
