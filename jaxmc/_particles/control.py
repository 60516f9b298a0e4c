"""The loop of `solve`: run a design, assess it, and refine it until the tolerance is met."""

import dataclasses

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.values import float_type
from jaxmc._particles.accuracy.assessment import Assessment, assess, jobs_of
from jaxmc._particles.accuracy.biases import Exhausted, Unsettled
from jaxmc._particles.accuracy.estimate import estimate_of
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design
from jaxmc._particles.planning.first_design import first_design
from jaxmc._particles.planning.refinement import ACCEPTED, Stage, refine
from jaxmc._particles.planning.stability import Stabiliser
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.executor import Executor
from jaxmc._problem.budget import Budget
from jaxmc._problem.engine import Report
from jaxmc._problem.estimate import Estimate
from jaxmc._problem.options import Options

_ROUNDING_SHARE = 0.4
_ABSURD_COST, _SURE_OF_FORECAST = 1e13, 1e8


class Solver:
    """One solve. Tolerances in here are multiples of the error allowed."""

    def __init__(self, problem: ParticleProblem, options: Options, budget: Budget, report: Report) -> None:
        self._problem, self._options, self._report = problem, options, report
        self._executor = Executor(problem)
        self._budget = budget
        self._stabiliser = Stabiliser(problem, options)
        self._best: Assessment | None = None
        self._expected_cost = 0.0
        self._text = "compiling"

    def _proceed(self, left: float) -> bool:
        spent = self._executor.cost
        self._report(
            spent / max(self._expected_cost, spent + left) if self._expected_cost else 0.0, self._text
        )
        return self._best is None or self._budget.seconds_left > 0

    def _limit_on(self, design: Design) -> str:
        """The limit that running a design would break, if any."""
        cost = self._executor.cost_of(jobs_of(self._problem, design), design.replicates)
        return self._budget.after(self._executor.cost).obstacle(cost, cost * self._executor.seconds_per_cost)

    def _refuse_absurd(self, cost: float, error: float, tol: float) -> None:
        """Without a budget, do not start on work that would never end."""
        executor, hardware = self._executor, self._problem.hardware
        limit = _ABSURD_COST * hardware.count * hardware.tuning.speed
        if not self._budget.is_set and cost > limit and executor.cost > min(_SURE_OF_FORECAST, 1e22 / cost):
            raise ModelError(
                f"tol={tol:g} would take about {cost:.1g} particle steps, or "
                f"{cost * executor.seconds_per_cost / 86400:.2g} days here; the error so far is {error:.2g}. "
                "tol is absolute, in the observable's units, and rtol cannot hold a value of 0. Raise tol,"
                " or set max_seconds to get the best answer within that time."
            )

    def _reachable_tolerance(self, now: Assessment) -> float:
        """The tolerance; or, under a budget, what rounding allows."""
        finest, size = float(now.rounding.max()) / _ROUNDING_SHARE, float(np.abs(now.samples.mean(1)).max())
        if finest <= 1 or now.worst >= 0.1 * max(size, finest / np.finfo(float_type()).eps / 10):
            return 1.0
        if self._budget.is_set and finest < 10:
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
            self._refuse_absurd(stage.remaining_cost, now.worst * now.unit, now.unit)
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
        raise Exhausted(self._budget.obstacle())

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
