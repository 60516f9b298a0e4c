"""The loop of a particle solve: run a design, check it, estimate its error, and refine it.

Each refinement is logged with its reason, at the level INFO of the logger "jaxmc".
"""

import dataclasses
import functools
import logging

import numpy as np

from jaxmc._errors import ModelError, SolveError
from jaxmc._jax.tracing.values import float_type
from jaxmc._particles.accuracy.assessment import Assessment, assess, jobs_of
from jaxmc._particles.accuracy.biases import Exhausted, Unsettled
from jaxmc._particles.accuracy.estimate import estimate_of
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design, Stage
from jaxmc._particles.planning.first_design import first_design
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.refinement import refine
from jaxmc._particles.planning.resolution import first_finding
from jaxmc._particles.planning.stability import as_particles, stabilised
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.executor import Executor
from jaxmc._problem import policy
from jaxmc._problem.budget import Budget
from jaxmc._problem.engine import Report
from jaxmc._problem.estimate import Estimate
from jaxmc._problem.options import Options

_LOG = logging.getLogger("jaxmc")


class Solver:
    """One solve. Errors and tolerances in here are multiples of the error allowed."""

    def __init__(self, problem: ParticleProblem, options: Options, budget: Budget, report: Report) -> None:
        self._problem, self._options, self._budget, self._report = problem, options, budget, report
        self._executor, self._pilots = Executor(problem), Pilots(problem)
        self._best: Assessment | None = None
        self._doubt = ""
        """A sign that the best runs do not resolve the equation. Their error is then unknown."""
        self._notes: list[str] = []
        self._expected_cost, self._text = 0.0, "compiling"

    def run(self) -> Estimate:
        """Refine until the tolerance is met or a limit is reached, and return the last estimate."""
        self._report(0.0, self._text)
        obstacle = ""
        # Coarse runs may overflow. That is seen in their tallies, and is no cause for a warning.
        with np.errstate(all="ignore"):
            try:
                self._search(Stage(first_design(self._problem, self._options, self._pilots), "a first look"))
            except Exhausted as reason:
                obstacle = str(reason)
            assert self._best is not None
            found, shortfall = estimate_of(self._best), self._shortfall(self._best, obstacle)
        found = found.unbounded() if self._doubt else found
        _LOG.info("Stopped at a cost of %.3g: %s.", self._executor.cost, shortfall or "the tolerance is met")
        return dataclasses.replace(
            found, cost=self._executor.cost, shortfall=shortfall, notes=tuple(self._notes)
        )

    def _search(self, first: Stage) -> None:
        """Run stage after stage, keeping the latest assessment. Raises `Exhausted` at a limit."""
        stage: Stage | None = first
        while stage is not None:
            design = stage.design
            _LOG.info("Running %s. The reason: %s.", design, stage.reason)
            if not self._executor.run(jobs_of(self._problem, design), design.replicates, self._proceed):
                raise Exhausted(self._budget.obstacle())
            aside = functools.partial(self._executor.aside, allow=self._allow_check)
            stage = self._after(Runs(self._problem, design, self._executor.tallies, aside=aside))
            if stage is not None and stage.design.method != design.method:
                self._notes.append(f"{stage.reason}, so the particle system ran in its place.")

    def _after(self, runs: Runs) -> Stage | None:
        """What to run next, or None if these runs meet the tolerance."""
        if not all(tally.finite for tally in runs.tallies.values()):
            stage = stabilised(runs, self._pilots, self._options)
            if obstacle := self._limit_on(stage.design, 0.0 if self._best else policy.LEAST_WORK):
                if self._best is None:
                    raise SolveError(
                        f"There is no estimate yet: {stage.reason}, and {obstacle}. Allow more, or check "
                        "how fast the coefficients grow and whether they leave their domain."
                    )
                raise Exhausted(obstacle)
            return stage
        choices = assess(runs, None if runs.design.extrapolate else 0)
        self._best = now = min(choices, key=lambda one: one.worst)
        finding = first_finding(now, self._pilots)
        self._doubt = finding.symptom if finding else ""
        if finding is not None:
            if finding.remedy is None:
                raise Exhausted("")
            if obstacle := self._limit_on(finding.remedy, policy.LEAST_WORK):
                raise Exhausted(obstacle)
            return Stage(finding.remedy, finding.symptom)
        if now.worst <= policy.ACCEPTED and not runs.design.wants_levels:
            return None
        stage = self._towards_tolerance(choices, now)
        self._expected_cost = self._executor.cost + stage.remaining_cost if stage.remaining_cost else 0.0
        self._text = f"error {now.worst * now.unit:.2g} of {now.unit:.2g}"
        return stage

    def _towards_tolerance(self, choices: list[Assessment], now: Assessment) -> Stage:
        """The next stage on the way to the tolerance, or to the least error that the budget can buy."""
        tol, obstacle = self._reachable_tolerance(now), "rounding allows no less"
        while now.worst > policy.ACCEPTED * tol or now.design.wants_levels:
            try:
                stage = refine(choices, tol, self._executor)
            except Unsettled as reason:
                return as_particles(now.design, str(reason))
            self._refuse_absurd(stage.remaining_cost, now)
            if not (obstacle := self._limit_on(stage.design)):
                return stage
            if now.worst <= policy.ACCEPTED * tol:
                break
            tol = max(policy.BUDGET_STEP * tol, now.worst / policy.BUDGET_LEAP)
        raise Exhausted(obstacle)

    def _proceed(self, cost_left: float) -> bool:
        """Report progress, and say whether the runs may go on. The first ones always finish."""
        spent, expected = self._executor.cost, self._expected_cost
        self._report(spent / max(expected, spent + cost_left) if expected else 0.0, self._text)
        return (
            self._best is None
            or spent < policy.LEAST_WORK * bool(self._doubt)
            or self._budget.seconds_left > 0
        )

    def _limit_on(self, design: Design, allowance: float = 0.0) -> str:
        """The limit that running a design would break, or "". A total cost below `allowance` breaks none."""
        cost = self._executor.cost_of(jobs_of(self._problem, design), design.replicates)
        return self._limit_on_cost(cost, allowance)

    def _limit_on_cost(self, cost: float, allowance: float) -> str:
        executor = self._executor
        if executor.cost + cost < allowance:
            return ""
        return self._budget.after(executor.cost).obstacle(cost, cost * executor.seconds_per_cost)

    def _allow_check(self, cost: float) -> None:
        """Raises `Exhausted` if the budget cannot pay for a run that a check needs."""
        if obstacle := self._limit_on_cost(cost, policy.LEAST_WORK):
            self._doubt = "the last runs could not be checked"
            raise Exhausted(obstacle)

    def _refuse_absurd(self, cost: float, now: Assessment) -> None:
        """Raise a `ModelError` if no budget is set and the forecast cost is days of computing."""
        executor, hardware = self._executor, self._problem.hardware
        if self._budget.is_set or cost <= policy.ABSURD_COST * hardware.count * hardware.tuning.speed:
            return
        if executor.cost > policy.SURE_OF_FORECAST * min(1, 10 * policy.ABSURD_COST / cost):
            raise ModelError(
                f"tol={now.unit:g} would take about {cost:.1g} particle steps, or "
                f"{cost * executor.seconds_per_cost / 86400:.2g} days here; the error so far is "
                f"{now.worst * now.unit:.2g}. tol is absolute, in the observable's units, and rtol cannot "
                "hold a value of 0. Raise tol, or set max_seconds to get the best answer within that time."
            )

    def _reachable_tolerance(self, now: Assessment) -> float:
        """The tolerance to aim at: 1, or under a budget up to 10 if rounding demands it. Otherwise raise."""
        finest, answer = float(now.rounding.max()) / policy.ROUNDING_SHARE, np.abs(now.samples.mean(1)).max()
        # An answer near 0 may be the mean of large terms, whose size the rounding itself tells.
        size = max(answer, finest / np.finfo(float_type()).eps / 10)
        if finest <= 1 or now.worst >= policy.ROUNDING_IS_KNOWN * size:
            return 1.0
        if self._budget.is_set and finest < 10:
            return finest
        unit = float(now.runs.allowed.reshape(-1)[now.rounding.argmax()])
        wider = ' or switch to float64 with jax.config.update("jax_enable_x64", True) or --float64'
        raise ModelError(
            f"tol={unit:g} is finer than {float_type().name} allows for values of this size, which is about "
            f"{finest * unit:.1g}. Raise tol{wider if float_type() == np.float32 else ''}."
        )

    def _shortfall(self, now: Assessment, obstacle: str) -> str:
        """Why the tolerance was not met, if it was not."""
        if now.worst <= 1 and not self._doubt:
            return ""
        large = (bias for bias, size in now.significant_biases.items() if size > policy.BIAS_SHARE)
        symptoms = [self._doubt] if self._doubt else [bias.symptom(now.runs) for bias in large]
        return ", and ".join(filter(None, (*symptoms, obstacle)))
