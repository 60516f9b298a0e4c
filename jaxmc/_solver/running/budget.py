"""The limits on time and cost."""

import math
import time

from jaxmc._errors import ModelError
from jaxmc._solver.options import Options
from jaxmc._solver.running.executor import Executor

_ABSURD_COST = 1e13
"""For one CPU device: days of work."""
_SURE_OF_FORECAST = 1e8
"""A forecast from less work than this is too rough to refuse a job on."""


class Budget:
    """What is left, from the moment it is made."""

    def __init__(self, options: Options, executor: Executor, start: float) -> None:
        self._options, self._executor = options, executor
        self._deadline = start + (options.max_seconds or math.inf)

    def has_time(self, seconds: float = 0.0) -> bool:
        if math.isinf(self._deadline):
            return True
        return bool(
            self._executor.problem.hardware.agreed(self._deadline - time.perf_counter() - seconds) > 0
        )

    def exceeded_by(self, cost: float) -> str:
        """The limit that further work of this cost would break, if any."""
        executor, options = self._executor, self._options
        if executor.cost + cost > (options.max_cost or math.inf):
            return f"max_cost={options.max_cost:g} ran out"
        if not self.has_time(cost * executor.seconds_per_cost):
            return f"max_seconds={options.max_seconds:g} ran out"
        return ""

    def refuse_absurd(self, cost: float, error: float, tol: float) -> None:
        """Without a budget, do not start on work that would never end."""
        options, executor = self._options, self._executor
        limit = _ABSURD_COST * executor.problem.hardware.count * executor.problem.hardware.tuning.speed
        if not options.has_budget and cost > limit and executor.cost > min(_SURE_OF_FORECAST, 1e22 / cost):
            raise ModelError(
                f"tol={tol:g} would take about {cost:.1g} particle steps, or "
                f"{cost * executor.seconds_per_cost / 86400:.2g} days here; the error so far is {error:.2g}. "
                "tol is absolute, in the observable's units, and rtol cannot hold a value of 0. Raise tol,"
                " or set max_seconds to get the best answer within that time."
            )
