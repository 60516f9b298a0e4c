"""The replicates of one job, summed on the host in float64."""

import copy
from typing import Any

import numpy as np

from jaxmc._methods.layout import RECORDS
from jaxmc._solver.batch import Batch
from jaxmc._solver.design import Job

GROUPS = 64
"""Replicate i joins group i mod 64, so memory is bounded."""


class Tally:
    """A job's replicates from number 0 on, added in order."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.count = 0
        self.finite = self.states_finite = True
        self.times = min(job.plan.finest_steps, RECORDS) + 1
        self._paths: Any = None
        self._iterations = self._means = self._variances = np.zeros(())

    def copy(self) -> "Tally":
        twin = copy.copy(self)
        twin._paths = self._paths.copy()
        return twin

    def add(self, batch: Batch) -> None:
        outcomes, plan = batch.outcomes, self.job.plan
        count = len(outcomes.finite)
        paths = outcomes.path.mass[:, : self.times].reshape(count, self.times, -1)
        if not self.count:
            self.glance = batch.glance
            self._paths = np.zeros((GROUPS, *paths.shape[1:]))
        self.states_finite &= bool(outcomes.finite.all())
        self.finite &= self.states_finite and bool(np.isfinite(paths[:, -1]).all())
        for start in range(0, count, GROUPS):
            part = paths[start : start + GROUPS]
            self._paths[(self.count + start + np.arange(len(part))) % GROUPS] += part
        self.count += count

        def summed(array: Any) -> np.ndarray:
            return array[:, : plan.iterations].sum(0, dtype=float)

        self._iterations = self._iterations + summed(outcomes.by_iteration.mass).reshape(plan.iterations, -1)
        self._means = self._means + summed(outcomes.statistics.mean)[:, : plan.levels]
        self._variances = self._variances + summed(outcomes.statistics.variance)[:, : plan.levels]

    def paths(self, times: slice = slice(None)) -> np.ndarray:
        """By time, group and entry. Groups of unequal size are weighed so that their mean is the true one."""
        sums = self._paths[: self.count, times].swapaxes(0, 1)
        if self.count <= GROUPS:
            return sums
        sizes = self.count // GROUPS + (np.arange(GROUPS) < self.count % GROUPS)
        mean = sums.sum(1, keepdims=True) / self.count
        return mean + (sums - sizes[:, None] * mean) * (GROUPS / self.count)

    @property
    def ends(self) -> np.ndarray:
        """At the horizon, by group and entry."""
        return self.paths(slice(-1, None))[0]

    def diagnostics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value by iteration, and each correction's mean and variance by iteration and level."""
        return self._iterations / self.count, self._means / self.count, self._variances / self.count
