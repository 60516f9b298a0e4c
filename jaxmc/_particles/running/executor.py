"""Running jobs, and never the same replicate twice."""

import collections
import concurrent.futures
import copy
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxmc._jax.devices.programs import threads
from jaxmc._particles.design import Job
from jaxmc._particles.methods.cost import bytes_needed, counted_cost
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import Batch, compile_job, layout_of, room
from jaxmc._particles.running.tally import Tally
from jaxmc._problem.policy import FEWEST_REPLICATES

_COST_OF_A_CALL = 2**24
"""On a CPU, calls stay about this short, so that progress, a deadline and Ctrl-C are seen soon."""


class _Call(NamedTuple):
    job: Job
    first: int
    size: int


class Executor:
    """Holds the tallies of the latest jobs, and the cost of all so far."""

    def __init__(self, problem: ParticleProblem) -> None:
        self.problem = problem
        self.tallies: dict[Job, Tally] = {}
        self._aside: dict[Job, Tally] = {}
        self.cost = 0.0
        self.seconds_per_cost = 0.0
        self.job_cost = functools.cache(lambda job: counted_cost(job.plan, problem.pairs(job.plan)))
        self.program = functools.cache(functools.partial(compile_job, problem))

    def _done(self, job: Job, replicates: int) -> int:
        done = self.tallies[job].count if job in self.tallies else 0
        return done if done <= replicates else 0

    def cost_of(self, jobs: Sequence[Job], replicates: int) -> float:
        """What it would add to run these."""
        return sum(self.job_cost(job) * (replicates - self._done(job, replicates)) for job in jobs)

    def aside(self, job: Job, allow: Callable[[float], None]) -> Tally:
        """The fewest replicates of a job outside the design. `allow(cost)` raises if they must not run."""
        if job not in self._aside:
            other = copy.copy(self)
            if cost := self.cost_of([job], FEWEST_REPLICATES):
                allow(cost)
            other.run([job], FEWEST_REPLICATES, lambda _: True)
            self._aside[job], self.cost = other.tallies[job], other.cost
        return self._aside[job]

    def _workers(self, largest: Job) -> int:
        problem = self.problem
        needed = bytes_needed(layout_of(problem, largest), problem.equation)
        return max(1, min(problem.hardware.threads, problem.hardware.memory // (2 * needed)))

    def _calls(self, jobs: Sequence[Job], replicates: int, workers: int, planned: float) -> Iterator[_Call]:
        """Split the missing replicates into calls of the compiled programs, the costliest job first."""
        # Unequal jobs share the workers more evenly in smaller calls, but each call has a fixed cost.
        hardware, pieces = self.problem.hardware, workers * min(2, len(jobs))
        for job in sorted(jobs, key=self.job_cost, reverse=True):
            done, each = self.tallies[job].count, room(hardware)
            if hardware.tuning.on_cpu:
                share = self.job_cost(job) * (replicates - done) * pieces / planned
                each = int(min(_COST_OF_A_CALL / self.job_cost(job), each / max(share, 1)))
            width = max(1, each) * hardware.count
            for first in range(done, replicates, width):
                yield _Call(job, first, min(width, replicates - first))

    def run(self, jobs: Sequence[Job], replicates: int, proceed: Callable[[float], bool]) -> bool:
        """Bring each job to these replicates, unless `proceed(cost still to run)` says to stop."""
        planned = left = self.cost_of(jobs, replicates)

        def resumed(job: Job) -> Tally:
            """The last tallies stay as they are, in case this run is cut short."""
            done = self._done(job, replicates)
            return (
                self.tallies[job]
                if done == replicates
                else self.tallies[job].copy()
                if done
                else Tally(self.problem, job)
            )

        self.tallies = {job: resumed(job) for job in jobs}
        programs = {job: self.program(job) for job in jobs if self.tallies[job].count < replicates}
        workers, start = (
            self._workers(max(jobs, key=lambda job: job.plan.particles[-1][0])),
            time.perf_counter(),
        )
        calls = self._calls(list(programs), replicates, workers, planned or 1.0)
        for call, batch in _in_order(lambda call: programs[call.job](call.first, call.size), calls, workers):
            self.tallies[call.job].add(batch)
            cost = self.job_cost(call.job) * call.size
            if left == planned:
                # The first call waits for the compiler, so it only bounds the time per unit of cost.
                first_cost, first_seconds, start = cost, time.perf_counter() - start, time.perf_counter()
                self.seconds_per_cost = min(self.seconds_per_cost, first_seconds / cost)
            else:
                self.seconds_per_cost = (time.perf_counter() - start) / (planned - left + cost - first_cost)
            self.cost, left = self.cost + cost, left - cost
            if not proceed(left) and left > 0:
                return False
        return True


def _in_order(
    execute: Callable[[_Call], Batch], calls: Iterator[_Call], workers: int
) -> Iterator[tuple[_Call, Batch]]:
    """Each call with its result. At most `workers` run at once, and a few more wait."""
    if workers == 1:
        yield from ((call, execute(call)) for call in calls)
        return
    pending: collections.deque[tuple[_Call, concurrent.futures.Future[Batch]]] = collections.deque()
    try:
        for call in calls:
            pending.append((call, threads("run", workers).submit(execute, call)))
            if len(pending) > 3 * workers:
                oldest, future = pending.popleft()
                yield oldest, future.result()
        while pending:
            oldest, future = pending.popleft()
            yield oldest, future.result()
    finally:
        for _, future in pending:
            future.cancel()
