"""What the solver returns."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmc._equation.plan import Plan, level_steps, time_shares
from jaxmc._methods.richardson import aligned
from jaxmc._solver.accuracy.assessment import Assessment, assess
from jaxmc._solver.accuracy.measured import Measured
from jaxmc._solver.design import Design, Job
from jaxmc._solver.questions import Final, Times
from jaxmc._solver.running.tally import Tally

_SHOWN = 8


class Levels(NamedTuple):
    """The observable at the horizon, level by level, coarsest first.

    A one-level method shows here its complete runs with fewer steps, which measure its bias. For an
    array observable, each figure is of the entry where it is largest.

    Attributes:
        steps: time steps.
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

    times: np.ndarray
    """For a stationary state, those of the run and then infinity, where the value stands."""
    path: np.ndarray
    path_error: np.ndarray
    allowed: np.ndarray
    """The error allowed at each time that the tolerance covers."""
    excess: float
    """The largest ratio of an error to that."""
    samples: np.ndarray
    """Independent estimates of all that it covers, by group, time and entry."""
    sources: dict[str, np.ndarray]
    """The error of the last value, by source."""
    plan: Plan
    replicates: int
    levels: Levels
    iterations: Iterations
    conditional: tuple[np.ndarray, np.ndarray] | None = None
    """Under common noise: times, and the first systems' own paths by time, system and entry."""
    cost: float = 0.0
    shortfall: str = ""
    """Why the tolerance was not met, if it was not."""
    notes: tuple[str, ...] = ()


def _ladder_levels(design: Design, tallies: Mapping[Job, Tally]) -> Levels:
    jobs = design.ladder[::-1]
    means = [0.0, *(tallies[job].held()[-1].mean(0) for job in jobs)]
    values = [0.0, *(tallies[job].final.values for job in jobs)]
    changes = [np.ravel(np.subtract(fine, coarse)) for coarse, fine in itertools.pairwise(means)]
    shares = (masses := tallies[jobs[0]].final.masses) / masses.sum(dtype=float)

    def variance(samples: np.ndarray) -> float:
        return (shares @ np.square(samples - shares @ samples)).max()

    return Levels(
        steps=np.array([job.plan.steps for job in jobs]),
        particles=np.array(
            [design.heavy if job == design.ladder[design.anchor] else design.light for job in jobs]
        ),
        mean=np.array([change[np.abs(change).argmax()] for change in changes]),
        variance=np.array([variance(np.subtract(b, a)) for a, b in itertools.pairwise(values)]),
    )


def _path(now: Assessment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, values and errors."""
    runs, design, question = now.runs, now.design, now.runs.problem.question
    if isinstance(question, Final):
        (whole,) = assess(dataclasses.replace(runs, whole_path=True), now.column.terms)
        times = design.horizon * time_shares(design.ladder[0].plan, len(whole.error))
        return times, whole.samples.mean(1) * runs.allowed, whole.error * runs.allowed
    value, error = (
        part.reshape(runs.allowed.shape) * runs.allowed for part in (now.samples.mean(1), now.error)
    )
    if isinstance(question, Times):
        return question.times, value, error
    fine, coarse = aligned([runs.tallies[job].paths() for job in design.ladder[:2]])
    times = np.append(np.linspace(0, design.horizon, len(fine)), np.inf)
    on_the_way = np.hypot(Measured.of(fine).noise, Measured.of(fine - coarse).size)
    return times, np.concatenate([fine.mean(1), value]), np.concatenate([on_the_way, error])


def _conditional(now: Assessment) -> tuple[np.ndarray, np.ndarray]:
    paths = now.runs.tallies[now.design.ladder[0]].first_paths[:_SHOWN].swapaxes(0, 1)
    knots = now.runs.problem.question.knots(now.design.horizon)
    shares = time_shares(now.design.ladder[0].plan, len(paths))
    return knots if len(knots) > 2 else knots[-1] * shares, paths


def estimate_of(now: Assessment) -> Estimate:
    """The estimate at all reported times, in the answer's own units."""
    design, tallies, allowed = now.design, now.runs.tallies, now.runs.allowed
    plan = design.plan(design.heavy).replace(extrapolation=now.column.terms)
    values, means, variances = tallies[design.heavy_job].diagnostics()
    if plan.levels == 1:
        levels = _ladder_levels(design, tallies)
    else:
        levels = Levels(np.array(level_steps(plan)), np.array(plan.particles[-1]), means[-1], variances[-1])
    return Estimate(
        *_path(now),
        allowed=allowed,
        excess=now.worst,
        samples=now.samples[-1].reshape(-1, *allowed.shape) * allowed,
        sources={source: (part.reshape(allowed.shape) * allowed)[-1] for source, part in now.sources.items()},
        plan=plan,
        replicates=design.replicates,
        levels=levels,
        iterations=Iterations(values, variances),
        conditional=_conditional(now) if now.runs.problem.equation.traits.common_noises else None,
    )
