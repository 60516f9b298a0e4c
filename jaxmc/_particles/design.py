"""The runs behind one estimate.

A *ladder* of light runs, each with half the steps of the last, measures the time-step bias and
extrapolates it away. *Companions* of one rung, each wrong in one way, measure the other biases. One
*heavy* run repeats a rung with many more particles, and takes that rung's place in the answer. All
share their noise, replicate by replicate, so their differences are small and well measured.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.scheme.steps import SCHEMES
from jaxmc._problem import schedule
from jaxmc._problem.plan import MULTILEVEL, Plan, hierarchy_of

FEWEST_REPLICATES = 16
FEWEST_PARTICLES = 256
FEWEST_RUNGS = 3
MOST_STEPS = 2**16

_MOST_RUNGS = 6
_MOST_MULTILEVEL_RUNGS = 4


class Job(NamedTuple):
    """A plan, or a deliberate variation of it."""

    plan: Plan
    horizon: float
    second_half: bool = False
    """Take the particles that follow the plan's own."""
    skipped: int = 0

    def varied(self, **changes: Any) -> "Job":
        return self._replace(plan=self.plan.replace(**changes))


def power_of_two(number: float) -> int:
    """The nearest power of two, and at least 1."""
    return 1 << round(math.log2(max(number, 1)))


@dataclasses.dataclass(frozen=True)
class Design:
    """Particle counts are those of the coarsest level in the last iteration."""

    method: str
    sampler: str
    scheme: str
    relaxation: float
    jitter: bool
    tamed: bool
    iterations: int
    horizon: float
    steps: int
    """On the finest level."""
    light: int = FEWEST_PARTICLES
    heavy: int = FEWEST_PARTICLES
    grid: Grid | None = None
    fewest_steps: int = 1
    """Fewer steps do not resolve the model, or do not stay finite."""
    shares: tuple[float, ...] = (1.0,)
    """Each level's particles over the coarsest level's."""
    anchor: int = 0
    """The rung that the heavy run repeats."""
    replicates: int = FEWEST_REPLICATES
    doublings: int = 0
    """How often the horizon has doubled in search of a stationary state."""

    def replace(self, **changes: Any) -> "Design":
        return dataclasses.replace(self, **changes)

    @property
    def order(self) -> int:
        return SCHEMES[self.scheme].order

    @property
    def wants_levels(self) -> bool:
        """Whether a multilevel method is still on its one-level pilot."""
        return self.method in MULTILEVEL and len(self.shares) == 1

    @property
    def warm_iterations(self) -> int:
        """Iterations before the first that enters the answer."""
        return self.iterations - 1 if self.relaxation == 1 else self.iterations // 2

    def plan(self, count: int) -> Plan:
        """The finest rung with this many particles. Early iterations have fewer, by the paper's w_m."""
        weights = [1.0] * self.iterations
        if self.method in ("iterated-mlmc", "picard-growing"):
            weights[: self.warm_iterations + 1] = schedule.weights(self.warm_iterations + 1, 1.0)
        return Plan(
            self.method,
            steps=self.steps >> (len(self.shares) - 1),
            particles=[
                [max(power_of_two(count * share / weight), FEWEST_PARTICLES) for share in self.shares]
                for weight in weights
            ],
            relaxation=self.relaxation,
            sampler=self.sampler,
            scheme=self.scheme,
            tamed=self.tamed,
            jitter=self.jitter,
            grid=self.grid,
        )

    @functools.cached_property
    def ladder(self) -> list[Job]:
        """The light runs, finest first."""
        most = _MOST_RUNGS if len(self.shares) == 1 else _MOST_MULTILEVEL_RUNGS
        count = min(max(most, self.anchor + 1), (self.steps // self.fewest_steps).bit_length())
        return [Job(plan, self.horizon) for plan in hierarchy_of(self.plan(self.light), count)]

    @functools.cached_property
    def heavy_job(self) -> Job:
        if self.heavy == self.light:
            return self.ladder[self.anchor]
        return Job(hierarchy_of(self.plan(self.heavy), self.anchor + 1)[-1], self.horizon)

    def with_particles(self, count: int) -> "Design":
        """The design with no heavy run."""
        return self.replace(light=count, heavy=count, anchor=0)

    def with_more_steps(self, factor: int = 2, *, keeping_heavy: bool = False) -> "Design":
        """A finer design. Further levels go on thinning out as the last did."""
        shares = list(self.shares)
        for _ in range((factor.bit_length() - 1) * (len(shares) > 1)):
            shares.append(shares[-1] * min(max(shares[-1] / shares[-2], 0.35), 0.6))
        stays = keeping_heavy and self.heavy > self.light and len(shares) == 1
        return self.replace(steps=self.steps * factor, shares=tuple(shares), anchor=self.anchor + stays)

    def without_rungs_below(self, steps: int) -> "Design":
        """The design in which no run has a level of fewer steps."""
        design = self.replace(fewest_steps=max(steps, self.fewest_steps))
        design = design.with_more_steps(max(1, (design.fewest_steps << (FEWEST_RUNGS - 1)) // self.steps))
        count = (design.steps // design.fewest_steps).bit_length()
        shares = design.shares[-count:]
        return design.replace(
            shares=tuple(share / shares[0] for share in shares), anchor=min(design.anchor, count - 1)
        )
