"""How accurately the model is evaluated, and how to change that for each source of error."""

import dataclasses
import math
from typing import Any

from jaxmc._calibration.runs import BATCH, roomy_count
from jaxmc._equation.plan import Plan, counted_cost
from jaxmc._interactions.grid import Grid
from jaxmc._solver.problem import Problem

MOST_STEPS = 2**14

_PARTICLES = 1024
_PAIRED_PARTICLES = 256
_MOST_PARTICLES = 2**20
_MOST_REPLICATES = 2**14
_SLOPE_SAMPLES = 2**17


def _factor(excess: float, order: float, most: int) -> int:
    """The power of two in a size that cuts an error of this order by `excess`."""
    return 1 << math.ceil(math.log2(min(max(excess ** (1 / order), 2), most)))


@dataclasses.dataclass(frozen=True)
class Effort:
    """The sizes of one evaluation: independent particle systems, each extrapolated in its step."""

    steps: int = 16
    particles: int = _PARTICLES
    replicates: int = BATCH
    tamed: bool = False
    grid: Grid | None = None
    differences: bool = False
    """Whether derivatives are finite differences, because the pathwise ones fail."""

    def replace(self, **changes: Any) -> "Effort":
        return dataclasses.replace(self, **changes)

    def plan(self, problem: Problem) -> Plan:
        """The finer of the two runs that make a replicate."""
        return Plan(
            "particles",
            steps=self.steps,
            particles=self.particles,
            sampler="sobol",
            tamed=self.tamed,
            jitter=problem.traits.uses_time,
            grid=self.grid,
        )

    def cost(self, problem: Problem) -> float:
        """Particle steps, or evaluations of the kernel, in the finer runs."""
        plan = self.plan(problem)
        return self.replicates * counted_cost(plan, problem.pairs(plan))

    def on(self, grid: Grid | None, problem: Problem) -> "Effort":
        """With another grid. If that means summing over pairs, the systems start small."""
        moved = self.replace(grid=grid)
        return moved.replace(particles=_PAIRED_PARTICLES) if problem.pairs(moved.plan(problem)) else moved

    def light(self) -> "Effort":
        """Fewer particles, which do for differences between runs on shared noise."""
        return self.replace(particles=max(self.particles // 8, min(self.particles, _PARTICLES)))

    def lightest(self) -> "Effort":
        """Enough particles for pathwise derivatives, whose noise moves the minimum only at second order."""
        return self.replace(particles=min(self.particles, max(_SLOPE_SAMPLES // self.replicates, _PARTICLES)))

    def coarser(self) -> dict[str, tuple["Effort", float]]:
        """For each source of bias, a light effort with more of it, and the share of the change that is bias.

        An extrapolated run's bias is of order h², so a third of the change; a half allows for rough
        coefficients. A system's bias is of order 1/N.
        """
        light = self.light()
        probes = {
            "steps": (light.replace(steps=self.steps // 2), 1 / 2),
            "particles": (
                light.replace(particles=light.particles // 4),
                light.particles / self.particles / 3,
            ),
        }
        return probes | ({"grid": (light.replace(grid=self.grid.degraded()), 1.0)} if self.grid else {})

    def finer(self, excess: dict[str, float], problem: Problem) -> "Effort":
        """The effort that cuts each named error by its `excess`, as far as one stage should go."""
        steps, particles, replicates = self.steps, self.particles, self.replicates
        if "steps" in excess:
            steps = min(steps * _factor(excess["steps"], 2, 4), MOST_STEPS)
        if "particles" in excess:
            particles = min(particles * _factor(excess["particles"], 1, 4), _MOST_PARTICLES)
        if "sampling" in excess:
            # Sobol points favour large systems, and a sum over pairs favours many small ones.
            samples = self.particles * replicates * _factor(excess["sampling"], 2 / 3, 8)
            if not problem.pairs(self.plan(problem)):
                particles = max(particles, min(samples // replicates, roomy_count(problem)))
            replicates = min(max(replicates, samples // particles), _MOST_REPLICATES)
        finer = self.replace(steps=steps, particles=particles, replicates=replicates)
        return finer.on(self.grid.refined(), problem) if self.grid and "grid" in excess else finer
