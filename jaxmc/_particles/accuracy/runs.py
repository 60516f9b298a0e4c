"""Means over replicates with their noise, in units of the tolerance."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from jaxmc._particles.design import Design, Job
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.tally import Tally
from jaxmc._problem.measured import Measured
from jaxmc._problem.questions import Paths
from jaxmc._problem.richardson import aligned, stretched


@dataclasses.dataclass(frozen=True)
class Runs:
    """A design's tallies, over the error allowed in each entry.

    The last time decides. All that the tolerance covers stands there, as one row of entries.
    """

    problem: ParticleProblem
    design: Design
    tallies: Mapping[Job, Tally]
    whole_path: bool = False
    """Whether the earlier times of a path, of which only the end is held, come before it."""

    @functools.cached_property
    def allowed(self) -> np.ndarray:
        """By held time and entry."""
        held = self.tallies[self.design.heavy_job].held()
        return self.problem.tolerance.allowed(held.mean(1), Measured.of(held).noise)

    def values(self, job: Job) -> Paths:
        if self.whole_path:
            return self.tallies[job].paths() / self.allowed[-1]
        held = self.tallies[job].held() / self.allowed[:, None]
        return held.swapaxes(0, 1).reshape(1, held.shape[1], -1)

    @functools.cached_property
    def ladder(self) -> list[Paths]:
        levels = [self.values(job) for job in self.design.ladder]
        return aligned(levels) if self.whole_path else levels

    def change(self, job: Job, others: list[Job]) -> Paths:
        """A job's values less the mean of the others', at the ladder's times."""
        change = self.values(job) - sum(map(self.values, others)) / len(others)
        return stretched(change, len(self.ladder[0])) if self.whole_path else change

    def relative(self, errors: np.ndarray) -> np.ndarray:
        """Errors by entry, for each held time."""
        return (self.problem.question.held_errors(errors) / self.allowed).reshape(-1)
