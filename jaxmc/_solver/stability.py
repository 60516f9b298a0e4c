"""Finding a design whose runs stay finite and resolve the model."""

from collections.abc import Mapping

import numpy as np

from jaxmc._equation.plan import ITERATED
from jaxmc._errors import SolveError
from jaxmc._methods.layout import WIDE, first_block
from jaxmc._solver.design import FEWEST_PARTICLES, FEWEST_RUNGS, MOST_STEPS, Design, Job, power_of_two
from jaxmc._solver.diagnosis import failure, rare_failure
from jaxmc._solver.options import Options
from jaxmc._solver.problem import Problem
from jaxmc._solver.survey import Survey, has_grid, survey, with_finer_grid, with_fitted_grid
from jaxmc._solver.symptoms import path_moves, states_part, tail_moves
from jaxmc._solver.tally import Tally

_PATIENT_STEPS = 1024
"""A fault that this many steps do not cure is the model's."""


def _bulk_overshoot(seen: Survey) -> float:
    """hλ for most particles at most times. A jump in the drift, or a far tail, does not count."""
    return float(np.quantile(np.nan_to_num(seen.overshoots, posinf=1e30), 0.75))


class Stabiliser:
    """Proposes the first design, and another whenever the runs of one cannot be trusted."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.notes: list[str] = []
        self._seen: Survey | None = None
        self._resolving_steps = 1

    def first_design(self) -> Design:
        options, traits = self.options, self.problem.traits
        method = "particles" if options.method == "auto" else options.method
        iterated = method in ITERATED
        design = Design(
            method=method,
            sampler="sobol" if options.sampler == "auto" else options.sampler,
            relaxation=options.relaxation if iterated else 1.0,
            jitter=traits.uses_time,
            tamed=bool(options.tamed),
            iterations=1 if not iterated else 6 if options.relaxation == 1 else 16,
            light=FEWEST_PARTICLES,
            heavy=FEWEST_PARTICLES,
        )
        wants_grid = options.grid and has_grid(self.problem)
        if wants_grid or design.tamed:
            design = self._resolved(design)
        if wants_grid:
            design = with_fitted_grid(self.problem, design, self.surveyed())
        plan = design.plan(FEWEST_PARTICLES)
        if method != "particles" or max(traits.noises, *traits.state, 1) > WIDE or self.problem.pairs(plan):
            return design
        return design.replace(light=first_block(plan), heavy=first_block(plan))

    def surveyed(self) -> Survey:
        """A survey with enough steps to resolve the model, or the error that says why there is none."""
        steps = 16
        while self._seen is None:
            seen = survey(self.problem, steps)
            failed, overshoot = seen.reached < steps, _bulk_overshoot(seen)
            if failed and (steps >= _PATIENT_STEPS * (1 + 15 * (overshoot > 1)) or not seen.reached):
                raise failure(self.problem, seen, steps)
            if not failed and overshoot <= 1:
                self._seen, self._resolving_steps = seen, power_of_two(steps * overshoot)
            elif steps >= MOST_STEPS // 4:
                raise SolveError(
                    f"The model is too stiff for an explicit scheme: its drift changes at a rate of about "
                    f"{overshoot * steps / self.problem.model.horizon:.3g}, which {MOST_STEPS} steps do not "
                    "resolve. Shorten the horizon, or replace the fastest variable by its equilibrium."
                )
            steps = min(steps * max(power_of_two(min(overshoot, 8)), 4 if failed else 2), MOST_STEPS // 4)
        return self._seen

    def _resolved(self, design: Design) -> Design:
        self.surveyed()
        return design.without_rungs_below(self._resolving_steps)

    def as_particles(self, design: Design, reason: str) -> Design:
        """The classical particle system, whose measure is always a probability."""
        self.notes.append(f"{design.method} {reason}, so the particle system ran in its place.")
        count = design.light
        plain = {"method": "particles", "iterations": 1, "relaxation": 1.0, "shares": (1.0,), "anchor": 0}
        return design.replace(**plain, light=count, heavy=count)

    def _if_too_coarse(self, design: Design, finest: list[Tally]) -> Design | None:
        """A multilevel design has passed these checks as a pilot."""
        if len(design.shares) > 1:
            return None
        if self._seen is None and states_part(*finest) and (resolved := self._resolved(design)) != design:
            return resolved
        hidden = tail_moves(*finest) or path_moves(finest[0], finest[1], self.options.tol)
        return design.with_more_steps() if hidden and design.steps < _PATIENT_STEPS else None

    def remedy(self, design: Design, tallies: Mapping[Job, Tally]) -> Design | None:
        """Another design to try, or None if these runs are sound."""
        failed = [tallies[job] for job in design.jobs if not tallies[job].finite]
        if not failed:
            return self._if_too_coarse(design, [tallies[job] for job in design.ladder[:2]])
        worst = max(failed, key=lambda tally: tally.job.plan.finest_steps)
        steps, multilevel = worst.job.plan.finest_steps, worst.job.plan.levels > 1
        if steps << FEWEST_RUNGS < design.steps and not multilevel:
            return design.without_rungs_below(2 * steps)
        if (resolved := self._resolved(design)) != design:
            return resolved
        overshoots = np.nan_to_num(self.surveyed().overshoots)
        uneven = overshoots.max() > 2 * np.median(overshoots)
        if uneven and not design.tamed and self.options.tamed is None and not worst.states_finite:
            return design.replace(tamed=True)
        if multilevel and len(design.shares) > FEWEST_RUNGS:
            return design.without_rungs_below(2 * worst.job.plan.steps)
        ample = steps >= max(32, 4 * self._resolving_steps)
        if multilevel or (ample and design.method in ITERATED):
            return self.as_particles(design, "did not stay finite")
        if steps >= max(_PATIENT_STEPS, 16 * self._resolving_steps) or design.steps >= MOST_STEPS:
            raise rare_failure(self.problem, worst)
        if design.grid is not None and ample:
            return with_finer_grid(self.problem, design)
        return design.without_rungs_below(2 * steps)
