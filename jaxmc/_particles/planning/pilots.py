"""What small trial runs tell before the real ones: the model's time scale, and where its particles go."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxmc._errors import SolveError
from jaxmc._particles.design import Design, power_of_two
from jaxmc._particles.methods.refusals import check_start
from jaxmc._particles.planning.failures import OVERFLOWING, failure
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.pilot import SNAPSHOTS, Pilot, pilot_program
from jaxmc._problem import policy
from jaxmc._problem.plan import subdivided

_MOST_STEPS = policy.MOST_STEPS >> (policy.FEWEST_LEVELS - 1)
"""A pilot has at most the steps that the coarsest level of a hierarchy can have."""


def _stiffness(seen: Pilot) -> float:
    """An upper quantile of hλ over particles and times. Moving particles stand in for stopped ones."""
    moving = [np.resize(own, len(row)) for row in seen.stiffnesses if len(own := row[~np.isnan(row)])]
    return float(np.quantile(np.nan_to_num(moving or 0.0, posinf=1e30), policy.STIFFNESS_QUANTILE))


def _runs_away(seen: Pilot, steps: int) -> bool:
    """Whether the cloud overflows, or more than doubles in each late step.

    Feedback through the law can do that to steps that are too long, and no one particle's hλ shows it.
    """
    if seen.reached < steps:
        return bool(np.abs(seen.last).max() > OVERFLOWING)
    middle, end = np.abs(seen.clouds[[len(seen.clouds) // 2, -1]]).mean((1, 2), dtype=float)
    return bool(middle > 0 and (end / middle) ** (2 / steps) > 2)


class Pilots:
    """The pilot runs of one solve. Each runs when it is first needed."""

    def __init__(self, problem: ParticleProblem) -> None:
        self.problem = problem
        self.knots: tuple[float, ...] | None = None
        """The knots of the uneven steps, once the model is known to need them."""
        self._run = functools.lru_cache(8)(self._new_run)
        self.seen: dict[Hashable, Any] = {}
        """What the checks of resolution remember from one stage to the next."""
        self._stable: dict[float, tuple[Pilot, float]] = {}

    @functools.cached_property
    def compiled(self) -> Callable[[np.ndarray, int, int, np.ndarray], Pilot]:
        """The program, which starts to compile when it is first asked for."""
        return pilot_program(self.problem)

    def program(self, horizon: float, steps: int, attempt: int) -> Pilot:
        """Run a pilot, with its own noise for each attempt. Ignore its residuals, which are not scaled."""
        return self._run(self.knots or (0.0, 1.0), horizon, steps, attempt)

    def _new_run(self, knots: tuple[float, ...], horizon: float, steps: int, attempt: int) -> Pilot:
        times = horizon * subdivided(np.array(knots), min(steps, len(knots) - 1))
        return self.compiled(times, steps, attempt, np.ones(math.prod(self.problem.equation.traits.state)))

    def even(self, horizon: float) -> Pilot:
        """A run of few even steps; or, if those are unstable, of more."""
        steps = SNAPSHOTS
        while True:
            seen = self._run((0.0, 1.0), horizon, steps, 0)
            finished = seen.reached == steps and not _runs_away(seen, steps)
            if finished and (_stiffness(seen) <= 1 or steps >= policy.PATIENT_STEPS):
                return seen
            if steps >= policy.PATIENT_STEPS:
                self.use_knots(None)
                return self.stable(horizon)[0]
            steps *= 4

    def use_knots(self, knots: tuple[float, ...] | None) -> None:
        if knots != self.knots:
            self.knots, self._stable = knots, {}

    @property
    def have_run(self) -> bool:
        return bool(self._stable)

    def stable(self, horizon: float) -> tuple[Pilot, float]:
        """A pilot whose steps have hλ ≤ 1, and its estimate of λT. Raises if no step size gives one."""
        steps, unstable = max(SNAPSHOTS, len(self.knots or ()) - 1), 0
        while horizon not in self._stable:
            seen = self.program(horizon, steps, 0)
            check_start(self.problem.equation, np.asarray(seen.outside))
            failed, runaway = bool(seen.reached < steps), _runs_away(seen, steps)
            stiffness = _stiffness(seen)
            patience = _MOST_STEPS if stiffness > 1 or runaway else policy.PATIENT_STEPS
            if failed and (steps >= patience or not seen.reached):
                raise failure(self.problem.equation, seen, horizon, steps)
            if runaway and stiffness <= 1:
                failed, unstable = True, steps
            if not failed and stiffness <= 1:
                self._stable[horizon] = seen, max(steps * stiffness, 2 * unstable)
            elif steps >= _MOST_STEPS:
                raise self._too_stiff(seen, stiffness * steps / horizon)
            # An unstable run overstates its stiffness, so the steps grow at most eightfold.
            steps = min(steps * max(power_of_two(min(stiffness, 8)), 4 if failed else 2), _MOST_STEPS)
        return self._stable[horizon]

    def _too_stiff(self, seen: Pilot, rate: float) -> SolveError:
        equation = self.problem.equation
        return SolveError(
            "".join(one.blame(np.asarray(seen.last), equation.params) for one in equation.interactions)
            or f"The model is too stiff for an explicit scheme: it changes at a rate of about {rate:.3g}, "
            f"which {policy.MOST_STEPS} steps do not resolve. Shorten the horizon, or replace the fastest "
            "variable by its equilibrium."
        )

    def stable_steps(self, horizon: float) -> int:
        """About the fewest steps that have hλ ≤ 1."""
        return power_of_two(self.stable(horizon)[1])

    def stabilised(self, design: Design) -> Design:
        """The design without the levels whose steps are longer than the model's time scale."""
        return design.without_levels_below(self.stable_steps(design.horizon))

    def clouds(self, horizon: float, fewest_steps: int = 0) -> np.ndarray:
        """Where particles go: by even time, particle and component."""
        steps = max(SNAPSHOTS, fewest_steps, len(self.knots or ()) - 1, 2 * self.stable_steps(horizon))
        finer = [self.program(horizon, steps, 0)] if fewest_steps else []
        first = next((one for one in finer if not one.faults.any()), self.stable(horizon)[0])
        others = (
            self.program(horizon, steps, attempt) for attempt in range(1, self.problem.randomness.pilots)
        )
        return np.concatenate([one.clouds for one in (first, *others) if not one.faults.any()], 1)
