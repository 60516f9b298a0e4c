"""The cheaper runs that show a bias: a coarse level, its smaller systems, and the same on a coarser grid."""

from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design, Job
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._problem import policy
from jaxmc._problem.measured import Measured


def cheap_level(design: Design) -> Job:
    """The level that companions vary: the coarsest of the four finest that has enough steps."""
    near = design.hierarchy[:4]
    return [job for job in near if job.plan.finest_steps * design.order >= policy.COMPANION_STEPS][-1]


def systems(problem: ParticleProblem, design: Design) -> list[Job]:
    """A level of the hierarchy, followed by smaller systems with the same steps.

    They are its two halves, whose noise cancels its own; or one far smaller system, if the sampler does not
    allow that. A flux or a mesh is noisier the shorter the steps are, so then a fine level is taken.
    """
    feels_steps = problem.meshed or any(one.needs_losses for one in problem.equation.interactions)
    whole = design.hierarchy[1] if feels_steps else cheap_level(design)
    halves = SAMPLERS[design.sampler].keeps_identity
    shrinkage = 2 if halves else policy.UNCOUPLED_SHRINKAGE
    part = whole.varied(particles=tuple(tuple(n // shrinkage for n in row) for row in whole.plan.particles))
    return [whole, part, part._replace(second_half=True)] if halves else [whole, part]


def size_ratio(jobs: list[Job]) -> float:
    """The particles in the first of `systems` over those in each of the others."""
    return jobs[0].plan.particles[0][0] / jobs[1].plan.particles[0][0]


def finite_size_rate(problem: ParticleProblem) -> float:
    """A system's bias falls as N^-rate. A kink in the statistic, as in |z| at 0, turns noise into bias."""
    statistic = problem.equation.statistic
    return 0.5 if statistic is not None and statistic.rough("mean") else 1.0


def finite_size_bias(runs: Runs) -> Measured:
    """The bias of a system the size of the base sample."""
    jobs = systems(runs.problem, runs.design)
    gain = size_ratio(jobs) ** finite_size_rate(runs.problem) - 1
    return Measured.of(runs.change(jobs[0], jobs[1:])).times(1 / gain)


def repeated_on_grid(problem: ParticleProblem, design: Design) -> list[Job]:
    """The runs to repeat on a coarser grid: a level, and for a mesh its smaller systems too."""
    return systems(problem, design) if problem.meshed else [cheap_level(design)]
