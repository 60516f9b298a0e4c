"""From the last assessment to the estimate that the engine returns."""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np

from jaxmc._particles.accuracy.assessment import Assessment, assess
from jaxmc._particles.design import Design, Job
from jaxmc._particles.running.tally import Tally
from jaxmc._problem.estimate import Diagnostics, Estimate, Iterations, Levels
from jaxmc._problem.measured import Measured
from jaxmc._problem.plan import level_steps, time_shares
from jaxmc._problem.questions import Final, Times
from jaxmc._problem.richardson import aligned

_SHOWN = 8
"""Under common noise, how many systems' own paths are kept for a plot."""


def _hierarchy_levels(design: Design, tallies: Mapping[Job, Tally]) -> Levels:
    """The table of levels for a one-level method, from the differences within its hierarchy."""
    jobs = design.hierarchy[::-1]
    means = [0.0, *(tallies[job].held()[-1].mean(0) for job in jobs)]
    values = [0.0, *(tallies[job].final.values for job in jobs)]
    changes = [np.ravel(np.subtract(fine, coarse)) for coarse, fine in itertools.pairwise(means)]
    shares = (masses := tallies[jobs[0]].final.masses) / masses.sum(dtype=float)

    def variance(samples: np.ndarray) -> float:
        return (shares @ np.square(samples - shares @ samples)).max()

    return Levels(
        steps=np.array([job.plan.steps for job in jobs]),
        particles=np.array(
            [design.large if job == design.hierarchy[design.control] else design.base for job in jobs]
        ),
        mean=np.array([change[np.abs(change).argmax()] for change in changes]),
        variance=np.array([variance(np.subtract(b, a)) for a, b in itertools.pairwise(values)]),
    )


def _path(now: Assessment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The reported times, and the values and errors there in the answer's own units."""
    runs, design, question = now.runs, now.design, now.runs.problem.question
    if isinstance(question, Final):
        (whole,) = assess(dataclasses.replace(runs, whole_path=True), now.column.terms)
        times = design.horizon * time_shares(design.hierarchy[0].plan, len(whole.error))
        return times, whole.samples.mean(1) * runs.allowed, whole.error * runs.allowed
    value, error = (
        part.reshape(runs.allowed.shape) * runs.allowed for part in (now.samples.mean(1), now.error)
    )
    if isinstance(question, Times):
        return question.times, value, error
    fine, coarse = aligned([runs.tallies[job].paths() for job in design.hierarchy[:2]])
    times = np.append(np.linspace(0, design.horizon, len(fine)), np.inf)
    on_the_way = np.hypot(Measured.of(fine).noise, Measured.of(fine - coarse).size)
    return times, np.concatenate([fine.mean(1), value]), np.concatenate([on_the_way, error])


def _conditional(now: Assessment) -> tuple[np.ndarray, np.ndarray]:
    """Under common noise, the times and the paths of the first few systems' conditional expectations."""
    paths = now.runs.tallies[now.design.hierarchy[0]].first_paths[:_SHOWN].swapaxes(0, 1)
    knots = now.runs.problem.question.knots(now.design.horizon)
    shares = time_shares(now.design.hierarchy[0].plan, len(paths))
    return knots if len(knots) > 2 else knots[-1] * shares, paths


def estimate_of(now: Assessment) -> Estimate:
    """The estimate at all reported times, in the answer's own units."""
    design, tallies, allowed = now.design, now.runs.tallies, now.runs.allowed
    plan = design.plan(design.large).replace(extrapolation=now.column.terms)
    values, means, variances = tallies[design.large_job].diagnostics()
    if plan.levels == 1:
        levels = _hierarchy_levels(design, tallies)
    else:
        levels = Levels(np.array(level_steps(plan)), np.array(plan.particles[-1]), means[-1], variances[-1])
    conditional = _conditional(now) if now.runs.problem.randomness.is_random else None
    return Estimate(
        *_path(now),
        allowed=allowed,
        sources={source: (part.reshape(allowed.shape) * allowed)[-1] for source, part in now.sources.items()},
        degrees_of_freedom=now.groups - 1,
        diagnostics=Diagnostics(plan, design.replicates, levels, Iterations(values, variances), conditional),
    )
