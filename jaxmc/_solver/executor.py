"""Running a design's jobs, and never the same replicate twice."""

import collections
import concurrent.futures
import functools
import os
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from jaxmc._equation.plan import counted_cost
from jaxmc._methods.memory import bytes_available, bytes_needed
from jaxmc._solver.batch import Batch, compile_job, layout_of, room
from jaxmc._solver.design import Design, Job
from jaxmc._solver.devices import Devices
from jaxmc._solver.problem import Problem
from jaxmc._solver.tally import Tally

_COST_OF_A_CALL = 2**24
"""On a CPU, calls stay about this short, so that progress, a deadline and Ctrl-C are seen soon."""


class _Call(NamedTuple):
    job: Job
    first: int
    size: int


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _threads(count: int) -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(count, thread_name_prefix="jaxmc")


class Executor:
    """Holds the tallies of the latest design, and the cost of all so far."""

    def __init__(self, problem: Problem, devices: Devices) -> None:
        self.problem, self.devices = problem, devices
        self.tallies: dict[Job, Tally] = {}
        self.cost = 0.0
        self.seconds_per_cost = 0.0
        self.job_cost = functools.cache(lambda job: counted_cost(job.plan, problem.pairs(job.plan)))

    def _done(self, job: Job, design: Design) -> int:
        done = self.tallies[job].count if job in self.tallies else 0
        return done if done <= design.replicates else 0

    def cost_of(self, design: Design) -> float:
        """What it would add to run a design."""
        return sum(self.job_cost(job) * (design.replicates - self._done(job, design)) for job in design.jobs)

    def _workers(self, design: Design) -> int:
        """XLA gains little from threads within one replicate, so one CPU device runs a call on each core."""
        if self.devices.count > 1 or not self.devices.on_cpu:
            return 1
        problem, job = self.problem, design.heavy_job
        needed = bytes_needed(layout_of(problem, job), problem.traits, problem.pairs(job.plan))
        return max(1, min(core_count(), bytes_available() // (2 * needed)))

    def _calls(self, design: Design, workers: int, planned: float) -> Iterator[_Call]:
        for job in sorted(design.jobs, key=self.job_cost, reverse=True):
            done, each = self.tallies[job].count, room(self.devices)
            if self.devices.on_cpu:
                share = self.job_cost(job) * (design.replicates - done) * 2 * workers / planned
                each = int(min(_COST_OF_A_CALL / self.job_cost(job), each / max(share, 1)))
            width = max(1, each) * self.devices.count
            for first in range(done, design.replicates, width):
                yield _Call(job, first, min(width, design.replicates - first))

    def run(self, design: Design, proceed: Callable[[float], bool]) -> bool:
        """Bring every job to the design's replicates, unless `proceed(cost still to run)` says to stop."""
        planned = left = self.cost_of(design)
        # The tallies of the last design stay as they are, in case this one is cut short.
        self.tallies = {
            job: self.tallies[job].copy() if self._done(job, design) else Tally(job) for job in design.jobs
        }
        unfinished = [job for job, tally in self.tallies.items() if tally.count < design.replicates]
        programs = {job: compile_job(self.problem, self.devices, job) for job in unfinished}
        workers, x64 = self._workers(design), jax.enable_x64.value

        def execute(call: _Call) -> Batch:
            with jax.enable_x64(x64):
                return programs[call.job](call.first, call.size)

        start = time.perf_counter()
        for call, batch in _in_order(execute, self._calls(design, workers, planned or 1.0), workers):
            self.tallies[call.job].add(batch)
            cost = self.job_cost(call.job) * call.size
            self.cost, left = self.cost + cost, left - cost
            self.seconds_per_cost = (time.perf_counter() - start) / (planned - left)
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
            pending.append((call, _threads(workers).submit(execute, call)))
            if len(pending) > 3 * workers:
                oldest, future = pending.popleft()
                yield oldest, future.result()
        while pending:
            oldest, future = pending.popleft()
            yield oldest, future.result()
    finally:
        for _, future in pending:
            future.cancel()
