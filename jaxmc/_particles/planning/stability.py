"""What to try when runs do not stay finite."""

import numpy as np

from jaxmc._particles.accuracy.biases import offers_grid, on_grid
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design, Stage
from jaxmc._particles.planning.failures import rare_failure
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._problem import policy
from jaxmc._problem.options import Options
from jaxmc._problem.plan import ITERATED


def as_particles(design: Design, symptom: str) -> Stage:
    """Fall back to the classical particle system, whose empirical measure is never signed."""
    plain = design.replace(method="particles", iterations=1, relaxation=1.0, shares=(1.0,))
    return Stage(plain.with_particles(design.base), f"{design.method} {symptom}")


def stabilised(runs: Runs, pilots: Pilots, options: Options) -> Stage:
    """The next stage after a run was not finite, cheapest remedy first. Raises if none would help."""
    problem, design = runs.problem, runs.design
    failed = (tally for tally in runs.tallies.values() if not tally.finite)
    worst = max(failed, key=lambda tally: tally.job.plan.finest_steps)
    steps, multilevel = worst.job.plan.finest_steps, worst.job.plan.levels > 1

    def instead(remedy: Design) -> Stage:
        return Stage(remedy, f"a run of {steps} steps did not stay finite")

    if steps << policy.FEWEST_LEVELS < design.steps and not multilevel:
        return instead(design.without_levels_below(2 * steps))
    if (stable := pilots.stabilised(design)) != design:
        return instead(stable)
    stiffnesses = np.nan_to_num(pilots.stable(design.horizon)[0].stiffnesses)
    superlinear = stiffnesses.max() > 2 * np.median(stiffnesses)
    if superlinear and not design.tamed and options.tamed is None and not worst.states_finite:
        return instead(design.replace(tamed=True))
    if multilevel and len(design.shares) > policy.FEWEST_LEVELS:
        return instead(design.without_levels_below(2 * worst.job.plan.steps))
    # With hλ ≤ ¼ the steps are hardly the cause, and with hλ ≤ 1/16 they are not.
    needed = pilots.stable_steps(design.horizon)
    ample = steps >= 4 * max(policy.COMPANION_STEPS, needed)
    if multilevel or (ample and design.method in ITERATED):
        return as_particles(design, "did not stay finite")
    if ample and design.order > 1 and options.scheme == "auto":
        # The second-order step looks at points that no particle reaches, which may be out of the domain.
        return instead(design.replace(scheme="euler"))
    if ample and SAMPLERS[design.sampler].favours_rare and options.sampler == "auto":
        # The far tails of the initial law, which this sampler favours, may be out of the domain too.
        return instead(design.replace(sampler="sobol"))
    if steps >= max(policy.PATIENT_STEPS, 16 * needed) or design.steps >= policy.MOST_STEPS:
        raise rare_failure(worst, pilots.program)
    if design.grid and ample and (not problem.meshed or offers_grid(problem, design.grid.resolution + 1)):
        return instead(on_grid(problem, design, design.grid.refined()))
    return instead(design.without_levels_below(2 * steps))
