"""Finding a design whose runs stay finite and resolve the model."""

import functools
from collections.abc import Callable

import numpy as np

from jaxmc._errors import SolveError
from jaxmc._particles.accuracy.biases import Cells, offers_grid
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import FEWEST_RUNGS, MOST_STEPS, Design, power_of_two
from jaxmc._particles.methods.refusals import check_start
from jaxmc._particles.planning.failures import OVERFLOWING, failure, rare_failure
from jaxmc._particles.planning.resolution import (
    past_singularities,
    path_moves,
    runaway_steps,
    states_part,
    tail_moves,
)
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.pilot import Pilot, pilot_program
from jaxmc._problem.options import Options
from jaxmc._problem.plan import ITERATED

_PATIENT_STEPS = 1024
"""A fault that this many steps do not cure is the model's."""
_COMMON_PATHS = 16
_ROUNDED_RATE = 1e-3
"""A pilot's λT may be this large from rounding alone."""
_LONG_LOOK = 1024.0
_FIRST_RELAXATIONS = 14.6
"""The first run towards a stationary state lasts this many of the drift's time scales. A round number
would record a periodic model always at one phase."""


def _bulk_stiffness(seen: Pilot) -> float:
    """hλ for most particles at most times. A jump in the drift, or a far tail, does not count."""
    return float(np.quantile(np.nan_to_num(seen.stiffnesses, posinf=1e30), 0.75))


def _runs_away(seen: Pilot, steps: int) -> bool:
    """Whether the cloud overflows, or more than doubles in each late step.

    Feedback through the law can do that to steps that are too long, and no one particle's hλ shows it.
    """
    if seen.reached < steps:
        return bool(np.abs(seen.last).max() > OVERFLOWING)
    middle, end = np.abs(seen.clouds[[len(seen.clouds) // 2, -1]]).mean((1, 2), dtype=float)
    return bool(middle > 0 and (end / middle) ** (2 / steps) > 2)


class Stabiliser:
    """Proposes another design whenever the runs of one cannot be trusted."""

    def __init__(self, problem: ParticleProblem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.notes: list[str] = []
        self._pilots: dict[float, tuple[Pilot, float]] = {}

    @functools.cached_property
    def _run_pilot(self) -> Callable[[float, int, int], Pilot]:
        return pilot_program(self.problem)

    def prepare(self) -> Callable[[float, int, int], Pilot]:
        """Start compiling the pilot."""
        return self._run_pilot

    def _piloted(self, horizon: float) -> tuple[Pilot, float]:
        """A pilot whose steps resolve the model, and λT; or the error that says why there is none."""
        steps, unstable = 16, 0
        while horizon not in self._pilots:
            seen = self._run_pilot(horizon, steps, 0)
            check_start(self.problem.equation, np.asarray(seen.outside))
            failed, runaway = bool(seen.reached < steps), _runs_away(seen, steps)
            stiffness = _bulk_stiffness(seen)
            patience = MOST_STEPS // 4 if stiffness > 1 or runaway else _PATIENT_STEPS
            if failed and (steps >= patience or not seen.reached):
                raise failure(seen, horizon, steps)
            if runaway and stiffness <= 1:
                failed, unstable = True, steps
            if not failed and stiffness <= 1:
                self._pilots[horizon] = seen, max(steps * stiffness, 2 * unstable)
            elif steps >= MOST_STEPS // 4:
                equation = self.problem.equation
                raise SolveError(
                    "".join(
                        one.blame(np.asarray(seen.last), equation.params) for one in equation.interactions
                    )
                    or f"The model is too stiff for an explicit scheme: it changes at a rate of about "
                    f"{stiffness * steps / horizon:.3g}, which {MOST_STEPS} steps do not "
                    "resolve. Shorten the horizon, or replace the fastest variable by its equilibrium."
                )
            steps = min(steps * max(power_of_two(min(stiffness, 8)), 4 if failed else 2), MOST_STEPS // 4)
        return self._pilots[horizon]

    def pilot(self, horizon: float) -> Pilot:
        return self._piloted(horizon)[0]

    def clouds(self, horizon: float, fewest_steps: int = 0) -> np.ndarray:
        """Where particles go, by time. Under common noise one system shows only one of the paths."""
        more = range(1, _COMMON_PATHS if self.problem.equation.traits.common_noises else 1)
        steps = max(16, fewest_steps, power_of_two(2 * self._piloted(horizon)[1]))
        finer = [self._run_pilot(horizon, steps, 0)] if fewest_steps else []
        first = next((one for one in finer if not one.faults.any()), self.pilot(horizon))
        pilots = [first, *(self._run_pilot(horizon, steps, attempt) for attempt in more)]
        return np.concatenate([one.clouds for one in pilots if not one.faults.any()], 1)

    def relaxation_time(self) -> float:
        """A first guess at how long the model takes to settle. A drift that does not change gives no clue.

        Noise that stirs the cloud much faster than the drift acts shortens the guess, but never so far that
        a trend on the drift's own time scale would not show.
        """
        horizon, (seen, rate) = 1.0, self._piloted(1.0)
        if 0 < rate < 10 * _ROUNDED_RATE:
            horizon, (seen, rate) = _LONG_LOOK, self._piloted(_LONG_LOOK)
        if rate < _ROUNDED_RATE:
            return _FIRST_RELAXATIONS / 4
        moves = np.square(np.diff(seen.clouds, axis=0)).mean(1).sum(0)
        stirring = float(np.nan_to_num(moves / seen.clouds[-1].var(0) / 2).min())
        return _FIRST_RELAXATIONS * horizon / max(rate, min(stirring, 16 * rate))

    def _resolving_steps(self, design: Design) -> int:
        return power_of_two(self._piloted(design.horizon)[1])

    def resolved(self, design: Design) -> Design:
        """Without the rungs whose steps are longer than the model's time scale."""
        return design.without_rungs_below(self._resolving_steps(design))

    def as_particles(self, design: Design, reason: str) -> Design:
        """The classical particle system, whose measure is always a probability."""
        self.notes.append(f"{design.method} {reason}, so the particle system ran in its place.")
        plain = design.replace(method="particles", iterations=1, relaxation=1.0, shares=(1.0,))
        return plain.with_particles(design.light)

    def _if_too_coarse(self, runs: Runs) -> Design | None:
        """A multilevel design has passed these checks as a pilot."""
        design, finest = runs.design, [runs.tallies[job] for job in runs.design.ladder[:2]]
        if len(design.shares) > 1:
            return None
        if not self._pilots and states_part(*finest) and (resolved := self.resolved(design)) != design:
            return resolved
        if (unstable := runaway_steps(runs)) and design.steps < MOST_STEPS // 4:
            return design.without_rungs_below(2 * unstable)
        if (tail_moves(*finest) or path_moves(runs)) and design.steps < _PATIENT_STEPS:
            return design.with_more_steps()
        return past_singularities(runs)

    def remedy(self, runs: Runs) -> Design | None:
        """Another design to try, or None if these runs are sound."""
        design, failed = runs.design, [tally for tally in runs.tallies.values() if not tally.finite]
        if not failed:
            return self._if_too_coarse(runs)
        worst = max(failed, key=lambda tally: tally.job.plan.finest_steps)
        steps, multilevel = worst.job.plan.finest_steps, worst.job.plan.levels > 1
        if steps << FEWEST_RUNGS < design.steps and not multilevel:
            return design.without_rungs_below(2 * steps)
        if (resolved := self.resolved(design)) != design:
            return resolved
        stiffnesses, resolving = (
            np.nan_to_num(self.pilot(design.horizon).stiffnesses),
            self._resolving_steps(design),
        )
        uneven = stiffnesses.max() > 2 * np.median(stiffnesses)
        if uneven and not design.tamed and self.options.tamed is None and not worst.states_finite:
            return design.replace(tamed=True)
        if multilevel and len(design.shares) > FEWEST_RUNGS:
            return design.without_rungs_below(2 * worst.job.plan.steps)
        ample = steps >= max(32, 4 * resolving)
        if multilevel or (ample and design.method in ITERATED):
            return self.as_particles(design, "did not stay finite")
        if ample and design.order > 1 and self.options.scheme == "auto":
            # The second-order step looks at points that no particle reaches, which may be out of the domain.
            return design.replace(scheme="euler")
        if steps >= max(_PATIENT_STEPS, 16 * resolving) or design.steps >= MOST_STEPS:
            raise rare_failure(worst, self._run_pilot)
        if (
            design.grid is not None
            and ample
            and (not self.problem.meshed or offers_grid(self.problem, design.grid.resolution + 1))
        ):
            return Cells().refined(self.problem, design)
        return design.without_rungs_below(2 * steps)
