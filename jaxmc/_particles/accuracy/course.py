"""Trends in a long run: which quantities still move, and how far they are from their limits."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxmc._jax.tracing.values import float_type
from jaxmc._particles.accuracy.companions import finite_size_rate, size_ratio, systems
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Job
from jaxmc._problem import policy
from jaxmc._problem.measured import Measured
from jaxmc._problem.questions import Paths, window

LAST_THIRDS = 5 / 4
"""The last two of `thirds` meet at 5T/6 and the first two at 4T/6. This is the ratio of these times."""


def thirds(paths: Paths) -> list[Paths]:
    """Three equal parts of the run's second half, the last of which ends with it."""
    length = (len(paths) - 1) // 6
    return np.split(paths[-3 * length :], 3)


def rounding(paths: Paths) -> np.ndarray:
    """A change in an entry that is smaller than this may be rounding."""
    return policy.ROUNDINGS_IN_A_TREND * np.finfo(float_type()).eps * np.abs(paths).mean(1).max(0)


def wobble(path: np.ndarray) -> np.ndarray:
    """The root-mean-square distance of each entry from a parabola in time, which is no part of a trend."""
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(path)), 3))[0]
    return np.sqrt(np.square(path - basis @ (basis.T @ path)).mean(0))


class Change(NamedTuple):
    """The last of two changes between three windows, by entry."""

    size: np.ndarray
    """The absolute change, or 0 if it is not significant."""
    shrinkage: np.ndarray
    """A lower confidence bound on the ratio of the previous change to this one."""

    @classmethod
    def of(cls, windows: list[Paths], allowance: np.ndarray, tests: int) -> "Change":
        """Measure the change. It must exceed `allowance`, and be significant as one of `tests` tests."""
        before, last = (Measured.of(one) for one in np.diff([one.mean(0) for one in windows], axis=0))
        seen = last.size > policy.significance(tests) * last.noise + allowance
        shrinkage = (before.size - before.noise) / np.maximum(last.size + last.noise, 1e-300)
        return cls(np.where(seen, last.size, 0), np.maximum(shrinkage, 1e-300))

    def over(self, divisor: np.ndarray) -> np.ndarray:
        """A sum of further changes, size/divisor, which diverges unless the divisor is positive."""
        return np.where(
            self.size == 0, 0, np.where(divisor > 0, self.size / np.maximum(divisor, 1e-300), np.inf)
        )


class Course:
    """The trend of some of a run's records: the answer's entries, or what it has watched of the state."""

    def __init__(self, runs: Runs, *, of_state: bool = False) -> None:
        self._runs, self._of_state = runs, of_state
        self.paths = self._paths(runs.design.large_job)

    def _paths(self, job: Job) -> Paths:
        tally = self._runs.tallies[job]
        return tally.watched() if self._of_state else tally.paths()

    @functools.cached_property
    def _allowance(self) -> np.ndarray:
        """The change that rounding, oscillation and finite-particle bias can explain without a trend."""
        problem, design = self._runs.problem, self._runs.design
        jobs, rate = systems(problem, design), finite_size_rate(problem)
        whole, *parts = (window(self._paths(job), 0).mean(0) for job in jobs)
        finite_size = Measured.of(whole - sum(parts) / len(parts)).significant / (
            size_ratio(jobs) ** rate - 1
        )
        finite_size *= (design.base / design.large) ** rate
        return rounding(self.paths) + finite_size + self._oscillation

    @functools.cached_property
    def _oscillation(self) -> np.ndarray:
        late = window(self.paths, 0)
        noise = np.square(Measured.of(late - late.mean(0)).noise).mean(0)
        return np.sqrt(np.maximum(np.square(wobble(late.mean(1))) - 2 * noise, 0))

    def _change(self, windows: list[Paths]) -> Change:
        return Change.of(windows, self._allowance, policy.TESTS_OF_A_TREND * self.paths.shape[-1])

    @functools.cached_property
    def remaining(self) -> np.ndarray:
        """How far each entry's limit may be from its average over the second half. It can be infinite.

        Its speed is taken to fall as a power t^-p, which is slower than any exponential that fits the same
        two changes. Changes from one doubling of t to the next, which stand out best from the noise, then
        form a geometric series. Those within the second half are clear of a fast start, and the rest of the
        way from t is t/(p - 1) times the speed there, where t is 5 of their windows.
        """
        long = self._change([window(self.paths, halvings) for halvings in (2, 1, 0)])
        late = self._change(thirds(self.paths))
        power = np.log(late.shrinkage) / math.log(LAST_THIRDS)
        return np.maximum(long.over(long.shrinkage - 1), late.size + 5 * late.over(power - 1))

    @property
    def speed(self) -> np.ndarray:
        """Each entry's change in unit time, over the second half."""
        first, second = np.split(window(self.paths, 0).mean(1), 2)
        return (second - first).mean(0) * 4 / self._runs.design.horizon

    @property
    def turns(self) -> np.ndarray:
        """How often each entry goes, in the second half, from well above its mean to well below, or back."""
        late = window(self.paths, 0).mean(1)
        late = (late - late.mean(0)).T
        sides = (np.sign(one[np.abs(one) > one.std() / 2]) for one in late)
        return np.array([np.count_nonzero(np.diff(side)) for side in sides]) * (self._oscillation > 0)


class Gap(NamedTuple):
    """The distance between a disturbed run and its twin on the same noise, late in the run, by entry."""

    size: np.ndarray
    """Its root mean square over the last of `thirds`, or 0 if that is not significant."""
    decay: np.ndarray
    """The rate at which it shrinks, times the run's length."""
    changes: np.ndarray
    """Whether that rate is significantly different from 0."""
    is_vague: np.ndarray
    """Whether the rate is so uncertain that the gap could grow or shrink by a factor of e over the run."""
    peak: np.ndarray
    """The largest that it has been."""
    scatter: np.ndarray
    """Its standard error, where that is far more than two unrelated runs would give; or else 0."""

    @classmethod
    def of(cls, disturbed: Paths, twin: Paths) -> "Gap":
        """A gap may oscillate, so its size is its root mean square, to which each replicate adds a share."""
        gaps, tests = disturbed - twin, policy.TESTS_OF_A_TREND * twin.shape[-1]
        chance, floor = policy.significance(tests), rounding(twin)

        def shares(part: Paths) -> np.ndarray:
            mean = part.mean(1, keepdims=True)
            return (part * mean).mean(0) / np.maximum(np.sqrt(np.square(mean).mean(0)), 1e-300)

        *_, earlier, last = thirds(gaps)
        before, after = shares(earlier), shares(last)
        size, change = after.mean(0), Measured.of(after - before)
        steady, noise = Measured.of(last.mean(0)), np.sqrt(np.square(Measured.of(last).noise).mean(0))
        seen = (size > chance * noise + floor) | (steady.size > chance * steady.noise + floor)
        own_noise, windows = Measured.of(thirds(twin)[-1].mean(0)).noise, (len(gaps) - 1) / len(last)
        # A window that cuts an oscillation short changes its root mean square a little.
        cut = policy.CUT_SHORT * wobble(np.concatenate([earlier, last]).mean(1))
        decay = np.log(np.maximum(before.mean(0), 1e-300) / np.maximum(size, 1e-300))
        return cls(
            np.where(seen, size, 0),
            decay * windows,
            seen & (change.size > chance * change.noise + floor + cut),
            chance * change.noise * windows > size,
            np.abs(gaps.mean(1)).max(0),
            np.where(steady.noise > chance * own_noise + floor, steady.noise, 0),
        )
