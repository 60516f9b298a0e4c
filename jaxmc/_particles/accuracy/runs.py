"""The results of a design's runs, in units of the error allowed."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from jaxmc._particles.design import Design, Job
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.tally import Tally
from jaxmc._problem import policy
from jaxmc._problem.measured import Measured
from jaxmc._problem.questions import Paths
from jaxmc._problem.richardson import aligned, stretched


@dataclasses.dataclass(frozen=True)
class Runs:
    """A design's tallies, divided by the error allowed in each entry.

    Values are by time, sample and entry. Everything that the tolerance covers is laid out as the entries of
    the last time, so the error control looks only there.
    """

    problem: ParticleProblem
    design: Design
    tallies: Mapping[Job, Tally]
    whole_path: bool = False
    """Whether values are the whole path, including the earlier times that the tolerance does not cover."""
    aside: Callable[[Job], Tally] = dataclasses.field(default=NotImplemented, kw_only=True)
    """Runs the fewest replicates of a job that only a check needs, once, within the solve's budget."""

    @functools.cached_property
    def allowed(self) -> np.ndarray:
        """The error allowed, by covered time and entry."""
        held = self.tallies[self.design.large_job].held()
        return self.problem.tolerance.allowed(held.mean(1), Measured.of(held).noise)

    def values(self, job: Job) -> Paths:
        if self.whole_path:
            return self.tallies[job].paths() / self.allowed[-1]
        held = self.tallies[job].held() / self.allowed[:, None]
        return held.swapaxes(0, 1).reshape(1, held.shape[1], -1)

    @functools.cached_property
    def hierarchy(self) -> list[Paths]:
        """The values of each level, finest first, at the same times."""
        levels = [self.values(job) for job in self.design.hierarchy]
        return aligned(levels) if self.whole_path else levels

    def change(self, job: Job, others: list[Job]) -> Paths:
        """A job's values less the mean of the others', at the hierarchy's times."""
        change = self.values(job) - sum(map(self.values, others)) / len(others)
        return stretched(change, len(self.hierarchy[0])) if self.whole_path else change

    @functools.cached_property
    def sensitivity(self) -> np.ndarray:
        """Roughly how much the covered values change if the law moves by its own width."""
        if not self.problem.probe.averages:
            return self.relative(np.full(1, 0.5))
        tally = self.tallies[self.design.hierarchy[0]]
        path, final = np.nan_to_num(tally.paths().mean(1), posinf=0, neginf=0), tally.final
        spread = final.in_answer(np.nan_to_num(final.values.std(0), posinf=0))
        # Three deviations out, a tail changes three times as fast as the law moves.
        rare = np.minimum(3 * np.abs(path[-1]), final.answer_jump / 2)
        return self.relative(np.maximum(spread + policy.MOTION_AS_WIDTH * np.ptp(path, axis=0), rare))

    def relative(self, errors: np.ndarray) -> np.ndarray:
        """Convert errors in the answer's entries to multiples of the error allowed in each covered value."""
        return (self.problem.question.held_errors(errors) / self.allowed).reshape(-1)
