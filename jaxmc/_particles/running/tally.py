"""The replicates of one job, summed on the host in float64."""

import copy
import functools

import numpy as np

from jaxmc._particles.design import Job
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import Batch, knots_in_time, records_of
from jaxmc._particles.running.final_states import FinalCloud, FinalStates, clouds_of
from jaxmc._particles.scheme.keys import GROUPS
from jaxmc._problem.questions import Paths


class Tally:
    """A job's replicates from number 0 on, added in order into groups, so that memory is bounded."""

    def __init__(self, problem: ParticleProblem, job: Job) -> None:
        self.problem, self.job, self.count = problem, job, 0
        self.finite = self.states_finite = True
        recorded = min(job.plan.finest_steps, records_of(problem, job))
        self._rows = problem.question.rows(knots_in_time(problem, job), recorded)
        self._paths = self._watched = np.zeros(0)
        self._diagnostics = [np.zeros(())] * 3

    def copy(self) -> "Tally":
        twin = copy.copy(self)
        twin._paths = self._paths.copy()
        return twin

    def add(self, batch: Batch) -> None:
        outcomes, plan = batch.outcomes, self.job.plan
        count, paths = len(outcomes.finite), outcomes.path[:, self._rows]
        if not self.count:
            self._looks, self._paths = batch.looks, np.zeros((GROUPS, *paths.shape[1:]))
            self._peaks = [np.zeros(2)] * len(outcomes.peaks)
            self.first_paths, self.clouds = paths[:0], list[FinalCloud]()
        if len(self.first_paths) < 16:
            self.first_paths = np.concatenate([self.first_paths, paths])[:16]
            self.clouds = [*self.clouds, *clouds_of(outcomes.cloud)][:16]
        self.states_finite &= bool(outcomes.finite.all())
        self.finite &= self.states_finite and bool(
            np.isfinite(self.problem.question.held(paths.swapaxes(0, 1))).all()
        )
        if batch.watched is not None:
            added = np.zeros((GROUPS, paths.shape[1], batch.watched.shape[-1]))
            np.add.at(added, (self.count + np.arange(count)) % GROUPS, batch.watched[:, self._rows])
            self._watched = added + self._watched if self.count else added
        for start in range(0, count, GROUPS):
            part = paths[start : start + GROUPS]
            self._paths[(self.count + start + np.arange(len(part))) % GROUPS] += part
        self.count += count
        self._peaks = [
            old if new is None else old + np.asarray(new).sum(0)
            for old, new in zip(self._peaks, outcomes.peaks, strict=True)
        ]
        tables = (outcomes.level_means, outcomes.level_variances)
        parts = (outcomes.by_iteration, *(table[..., : plan.levels] for table in tables))
        sums = (part[:, : plan.iterations].sum(0, dtype=float) for part in parts)
        self._diagnostics = [old + new for old, new in zip(self._diagnostics, sums, strict=True)]

    @property
    def peaks(self) -> list[np.ndarray]:
        """For each interaction, the means of its largest concentration and of when it came."""
        return [part / self.count for part in self._peaks]

    @functools.cached_property
    def final(self) -> FinalStates:
        """The final states of the first replicate."""
        return FinalStates(self._looks, self.problem.equation)

    def _weighed(self, sums: Paths) -> Paths:
        """Turn the sums of unequal groups into samples whose plain mean is that of all replicates."""
        if self.count <= GROUPS:
            return sums
        sizes = self.count // GROUPS + (np.arange(GROUPS) < self.count % GROUPS)
        mean = sums.sum(1, keepdims=True) / self.count
        return mean + (sums - sizes[:, None] * mean) * (GROUPS / self.count)

    def paths(self) -> Paths:
        return self._weighed(self._paths[: self.count].swapaxes(0, 1))

    def watched(self) -> Paths:
        """The paths of what `probes.Watched` records of the state."""
        return self._weighed(self._watched[: self.count].swapaxes(0, 1))

    def held(self) -> Paths:
        """The part of the paths that the tolerance covers."""
        return self._weighed(self.problem.question.held(self._paths[: self.count].swapaxes(0, 1)))

    def diagnostics(self) -> list[np.ndarray]:
        """The value by iteration, and each correction's mean and variance by iteration and level."""
        return [part / self.count for part in self._diagnostics]
