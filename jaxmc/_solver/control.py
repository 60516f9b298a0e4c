"""The loop of `solve`: run a design, assess it, and refine it until the tolerance is met."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from jaxmc._equation.values import float_type
from jaxmc._errors import ModelError
from jaxmc._solver.assessment import Assessment, assess
from jaxmc._solver.budget import Budget
from jaxmc._solver.design import Design, Job
from jaxmc._solver.estimate import Estimate, estimate_of
from jaxmc._solver.executor import Executor
from jaxmc._solver.options import Options
from jaxmc._solver.problem import Problem
from jaxmc._solver.refinement import ACCEPTED, Step, refine, wants_levels
from jaxmc._solver.stability import Stabiliser
from jaxmc._solver.tally import Tally

Report = Callable[[float, str], None]

_ROUNDING_SHARE = 0.4


class Solver:
    """One solve."""

    def __init__(
        self, problem: Problem, options: Options, report: Report, start: float | None = None
    ) -> None:
        self._options, self._report = options, report
        self._executor = Executor(problem, options.devices)
        self._budget = Budget(options, self._executor, time.perf_counter() if start is None else start)
        self.stabiliser = Stabiliser(problem, options)
        self._best: tuple[Assessment, dict[Job, Tally]] | None = None
        self._expected_cost = 0.0
        self._text = "compiling"

    def _proceed(self, left: float) -> bool:
        spent = self._executor.cost
        self._report(
            spent / max(self._expected_cost, spent + left) if self._expected_cost else 0.0, self._text
        )
        return self._best is None or self._budget.has_time()

    def _reachable_tolerance(self, now: Assessment) -> float:
        """The tolerance; or, under a budget, what rounding allows."""
        tol, finest = self._options.tol, float(now.rounding.max()) / _ROUNDING_SHARE
        settled = now.worst < 0.1 * max(
            float(np.abs(now.value).max()), finest / np.finfo(float_type()).eps / 10
        )
        if tol >= finest or not settled:
            return tol
        if self._options.has_budget and tol > finest / 10:
            return finest
        wider = ' or switch to float64 with jax.config.update("jax_enable_x64", True) or --float64'
        raise ModelError(
            f"tol={tol:g} is finer than {float_type().name} allows for values of this size, which is about "
            f"{finest:.1g}. Raise tol{wider if float_type() == np.float32 else ''}."
        )

    def _next(self, choices: list[Assessment], now: Assessment) -> Step:
        """The next design on the way to the tolerance, or to the best error that the budget can buy."""
        tol, obstacle = self._reachable_tolerance(now), "rounding allows no less"
        while now.worst > ACCEPTED * tol or wants_levels(now.design):
            step = refine(choices, tol, self._executor, any_anchor=self._options.extrapolate)
            if step.obstacle == "iterations":
                return Step(self.stabiliser.as_particles(now.design, "did not settle"))
            if step.design is None:
                return step
            self._budget.refuse_absurd(step.remaining_cost, now.worst)
            if not (obstacle := self._budget.exceeded_by(self._executor.cost_of(step.design))):
                return step
            if now.worst <= ACCEPTED * tol:
                break
            tol = max(1.25 * tol, now.worst / 64)
        return Step(None, obstacle=obstacle)

    def _search(self) -> str:
        """Leaves the best assessment behind, and returns what stopped it short, if anything did."""
        executor, options = self._executor, self._options
        design: Design | None = self.stabiliser.first_design()
        obstacle = ""
        while design is not None:
            if not executor.run(design, self._proceed):
                return self._budget.exceeded_by(0.0)
            if (remedy := self.stabiliser.remedy(design, executor.tallies)) is not None:
                if self._best and (obstacle := self._budget.exceeded_by(executor.cost_of(remedy))):
                    return obstacle
                design = remedy
                continue
            choices = assess(design, executor.tallies)[: None if options.extrapolate else 1]
            now = min(choices, key=lambda one: one.worst)
            done = now.worst <= ACCEPTED * options.tol and not wants_levels(design)
            self._best = (now, executor.tallies)
            if done:
                return ""
            design, remaining, obstacle = self._next(choices, now)
            self._expected_cost = executor.cost + remaining if remaining else 0.0
            self._text = f"error {now.worst:.2g} of {options.tol:g}"
        return obstacle

    def run(self) -> Estimate:
        self._report(0.0, self._text)
        # Coarse runs may overflow. That is seen in their tallies, and is no cause for a warning.
        with np.errstate(all="ignore"):
            obstacle = self._search()
            assert self._best is not None
            now, tallies = self._best
            found = estimate_of(now.design, tallies, now.order)
        shortfall = obstacle if now.worst > self._options.tol else ""
        notes = tuple(self.stabiliser.notes)
        return dataclasses.replace(found, cost=self._executor.cost, shortfall=shortfall, notes=notes)
