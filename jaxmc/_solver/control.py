"""The loop of `solve`: run a design, assess it, and refine it until the tolerance is met."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._solver.accuracy.assessment import Assessment, assess, jobs_of
from jaxmc._solver.accuracy.biases import Exhausted, Unsettled
from jaxmc._solver.accuracy.estimate import Estimate, estimate_of
from jaxmc._solver.accuracy.measured import Runs
from jaxmc._solver.design import Design
from jaxmc._solver.options import Options
from jaxmc._solver.planning.first_design import first_design
from jaxmc._solver.planning.refinement import ACCEPTED, Stage, refine
from jaxmc._solver.planning.stability import Stabiliser
from jaxmc._solver.problem import Problem
from jaxmc._solver.running.budget import Budget
from jaxmc._solver.running.executor import Executor
from jaxmc._tracing.values import float_type

Report = Callable[[float, str], None]

_ROUNDING_SHARE = 0.4


class Solver:
    """One solve. Tolerances in here are multiples of the error allowed."""

    def __init__(
        self, problem: Problem, options: Options, report: Report, start: float | None = None
    ) -> None:
        self._problem, self._options, self._report = problem, options, report
        self._executor = Executor(problem)
        self._budget = Budget(options, self._executor, time.perf_counter() if start is None else start)
        self._stabiliser = Stabiliser(problem, options)
        self._best: Assessment | None = None
        self._expected_cost = 0.0
        self._text = "compiling"

    def _proceed(self, left: float) -> bool:
        spent = self._executor.cost
        self._report(
            spent / max(self._expected_cost, spent + left) if self._expected_cost else 0.0, self._text
        )
        return self._best is None or self._budget.has_time()

    def _limit_on(self, design: Design) -> str:
        """The limit that running a design would break, if any."""
        return self._budget.exceeded_by(
            self._executor.cost_of(jobs_of(self._problem, design), design.replicates)
        )

    def _reachable_tolerance(self, now: Assessment) -> float:
        """The tolerance; or, under a budget, what rounding allows."""
        finest, size = float(now.rounding.max()) / _ROUNDING_SHARE, float(np.abs(now.samples.mean(1)).max())
        if finest <= 1 or now.worst >= 0.1 * max(size, finest / np.finfo(float_type()).eps / 10):
            return 1.0
        if self._options.has_budget and finest < 10:
            return finest
        unit = float(now.runs.allowed.reshape(-1)[now.rounding.argmax()])
        wider = ' or switch to float64 with jax.config.update("jax_enable_x64", True) or --float64'
        raise ModelError(
            f"tol={unit:g} is finer than {float_type().name} allows for values of this size, which is about "
            f"{finest * unit:.1g}. Raise tol{wider if float_type() == np.float32 else ''}."
        )

    def _next(self, choices: list[Assessment], now: Assessment) -> Stage:
        """The next stage on the way to the tolerance, or to the best error that the budget can buy."""
        tol, obstacle = self._reachable_tolerance(now), "rounding allows no less"
        while now.worst > ACCEPTED * tol or now.design.wants_levels:
            try:
                stage = refine(choices, tol, self._executor, any_anchor=self._options.extrapolate)
            except Unsettled as reason:
                return Stage(self._stabiliser.as_particles(now.design, str(reason)))
            self._budget.refuse_absurd(stage.remaining_cost, now.worst * now.unit, now.unit)
            if not (obstacle := self._limit_on(stage.design)):
                return stage
            if now.worst <= ACCEPTED * tol:
                break
            tol = max(1.25 * tol, now.worst / 64)
        raise Exhausted(obstacle)

    def _search(self, design: Design) -> None:
        """Leaves the best assessment behind. Raises `Exhausted` if something stops it short."""
        executor, problem = self._executor, self._problem
        while executor.run(jobs_of(problem, design), design.replicates, self._proceed):
            runs = Runs(problem, design, executor.tallies)
            if (remedy := self._stabiliser.remedy(runs)) is not None:
                if self._best and (obstacle := self._limit_on(remedy)):
                    raise Exhausted(obstacle)
                design = remedy
                continue
            choices = assess(runs, None if self._options.extrapolate else 0)
            self._best = now = min(choices, key=lambda one: one.worst)
            if now.worst <= ACCEPTED and not design.wants_levels:
                return
            design, remaining = self._next(choices, now)
            self._expected_cost = executor.cost + remaining if remaining else 0.0
            self._text = f"error {now.worst * now.unit:.2g} of {now.unit:.2g}"
        raise Exhausted(self._budget.exceeded_by(0.0))

    def _shortfall(self, now: Assessment, obstacle: str) -> str:
        symptoms = (
            bias.symptom(now.runs) for bias, measured in now.biases.items() if measured.clear[-1].max() > 0.5
        )
        return ", and ".join(filter(None, (*symptoms, obstacle))) if now.worst > 1 else ""

    def run(self) -> Estimate:
        self._report(0.0, self._text)
        obstacle = ""
        # Coarse runs may overflow. That is seen in their tallies, and is no cause for a warning.
        with np.errstate(all="ignore"):
            try:
                self._search(first_design(self._problem, self._options, self._stabiliser))
            except Exhausted as reason:
                obstacle = str(reason)
            assert self._best is not None
            found, shortfall = estimate_of(self._best), self._shortfall(self._best, obstacle)
        return dataclasses.replace(
            found, cost=self._executor.cost, shortfall=shortfall, notes=tuple(self._stabiliser.notes)
        )
