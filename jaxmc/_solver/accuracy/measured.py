"""Means over replicates with their noise, in units of the tolerance."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmc._methods.richardson import aligned, stretched
from jaxmc._solver.design import Design, Job
from jaxmc._solver.problem import Problem
from jaxmc._solver.questions import Paths
from jaxmc._solver.running.tally import Tally


class Measured(NamedTuple):
    """The size of a mean over replicates, and its standard error, by time and entry."""

    size: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Measured":
        """From samples whose last two axes are the group and the entry."""
        count = samples.shape[-2]
        mean = samples.sum(-2) / count
        squares = np.square(samples - mean[..., None, :]).sum(-2)
        return cls(np.abs(mean), np.sqrt(squares / (count * (count - 1))))

    def times(self, factor: float | np.ndarray) -> "Measured":
        return Measured(self.size * factor, self.noise * factor)

    @property
    def bound(self) -> np.ndarray:
        """What to count as bias. A mean that is below its noise is small only by luck."""
        return np.maximum(self.size, self.noise)

    @property
    def clear(self) -> np.ndarray:
        """The part that more samples would not remove. Among many entries, some stand out by chance."""
        chance = max(2.0, 1.2 * math.sqrt(2 * math.log(self.size.shape[-1])))
        return np.sqrt(np.maximum(np.square(self.size) - np.square(chance * self.noise), 0))

    def norms(self) -> tuple[float, float]:
        """The size and the noise at the last time, over the entries."""
        size, noise = self.size[-1], self.noise[-1]
        return math.sqrt(size @ size), math.sqrt(noise @ noise)


def variance_of(samples: Paths) -> float:
    """The variance of the mean over groups, at the last time, for the entry where it is largest."""
    return float(Measured.of(samples[-1]).noise.max()) ** 2


@dataclasses.dataclass(frozen=True)
class Runs:
    """A design's tallies, over the error allowed in each entry.

    The last time decides. All that the tolerance covers stands there, as one row of entries.
    """

    problem: Problem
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
        rungs = [self.values(job) for job in self.design.ladder]
        return aligned(rungs) if self.whole_path else rungs

    def change(self, job: Job, others: list[Job]) -> Paths:
        """A job's values less the mean of the others', at the ladder's times."""
        change = self.values(job) - sum(map(self.values, others)) / len(others)
        return stretched(change, len(self.ladder[0])) if self.whole_path else change

    def relative(self, errors: np.ndarray) -> np.ndarray:
        """Errors by entry, for each held time."""
        return (self.problem.question.held_errors(errors) / self.allowed).reshape(-1)
