"""The runs behind one estimate.

A *hierarchy* of runs on a *base sample*, each level with half the steps of the last, measures the time-step
bias and extrapolates it away. *Companions* of one level, each cheaper in one way, measure the other biases.
One run on a *large sample* may repeat a level, whose base run then serves as a control variate. All share
their noise, replicate by replicate, so their differences are small and well measured. A *replicate* is one
independent repetition of a run, and the spread between replicates gives the sampling error.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.scheme.disturbance import Disturbance
from jaxmc._particles.scheme.steps import SCHEMES
from jaxmc._problem import policy, schedule
from jaxmc._problem.plan import ITERATED, MULTILEVEL, Plan, hierarchy_of


class Job(NamedTuple):
    """A plan to run up to a horizon, or a deliberate variation of it."""

    plan: Plan
    horizon: float
    second_half: bool = False
    """Whether to run the second half of a system twice this size, on that half's random numbers."""
    skipped: int = 0
    """Picard iterations to leave out at the start."""
    disturbance: Disturbance = Disturbance()
    """Only a run of a stationary question can be disturbed."""

    def varied(self, **changes: Any) -> "Job":
        return self._replace(plan=self.plan.replace(**changes))


def power_of_two(number: float) -> int:
    """The nearest power of two, and at least 1."""
    return 1 << round(math.log2(max(number, 1)))


@dataclasses.dataclass(frozen=True)
class Design:
    """The sizes of all these runs. Particles are counted on a plan's coarsest level and last iteration."""

    method: str
    sampler: str
    scheme: str
    relaxation: float
    jitter: bool
    tamed: bool
    extrapolate: bool
    iterations: int
    horizon: float
    steps: int
    """The number of time steps on the finest level."""
    base: int = policy.FEWEST_PARTICLES
    large: int = policy.FEWEST_PARTICLES
    control: int = 0
    """The level of the hierarchy that the large sample repeats, counted from the finest."""
    grid: Grid | None = None
    knots: tuple[float, ...] | None = None
    compensated: bool = False
    unresolved: float = 0.0
    """What the steps were last seen to miss of the coefficients, in widths of the law."""
    examined_until: float = 0.0
    aimed_at: float = math.inf
    """`unresolved` was measured up to `examined_until`, with steps chosen to bring it below `aimed_at`."""
    fewest_steps: int = 1
    """No level has fewer steps, since they would not resolve the model or not stay finite."""
    shares: tuple[float, ...] = (1.0,)
    """In a multilevel run, each level's particles over the coarsest level's."""
    replicates: int = policy.FEWEST_REPLICATES
    doublings: int = 0
    """How often the horizon has doubled in search of a stationary state."""
    patience: int = policy.LONGEST_SEARCH
    """The search for a stationary state may go on until the coarsest level has this many steps."""

    def replace(self, **changes: Any) -> "Design":
        return dataclasses.replace(self, **changes)

    def __str__(self) -> str:
        parts = [f"{self.method} to t = {self.horizon:.4g} in {self.steps} {self.scheme} steps"]
        parts += [f"{len(self.knots) - 1} uneven intervals"] if self.knots else []
        parts += [f"{self.replicates} replicates of {self.base} particles"]
        parts += [f"and of {self.large} at {self.steps >> self.control} steps"] * (self.large > self.base)
        parts += [f"{len(self.shares)} levels"] * (len(self.shares) > 1)
        parts += [f"{self.iterations} iterations"] * (self.method in ITERATED)
        return ", ".join(parts + ([f"grid resolution {self.grid.resolution}"] if self.grid else []))

    @property
    def order(self) -> int:
        return SCHEMES[self.scheme].order

    @property
    def roundings(self) -> int:
        """How many rounding errors add up in the state. Kahan's sum leaves about as much as four do."""
        return 4 if self.compensated else self.steps

    @property
    def wants_levels(self) -> bool:
        """Whether a multilevel method is still on the one-level runs that measure its variances."""
        return self.method in MULTILEVEL and len(self.shares) == 1

    @property
    def may_move_control(self) -> bool:
        """Whether the large sample may repeat a level other than the finest."""
        return self.extrapolate and self.method not in MULTILEVEL

    @property
    def warm_iterations(self) -> int:
        """Iterations before the first that enters the answer."""
        return self.iterations - 1 if self.relaxation == 1 else self.iterations // 2

    def plan(self, count: int) -> Plan:
        """The finest level with this many particles. Early iterations have fewer, by the paper's w_m."""
        weights = [1.0] * self.iterations
        if self.method in ("iterated-mlmc", "picard-growing"):
            weights[: self.warm_iterations + 1] = schedule.weights(self.warm_iterations + 1, 1.0)
        return Plan(
            self.method,
            steps=self.steps >> (len(self.shares) - 1),
            particles=[
                [max(power_of_two(count * share / weight), policy.FEWEST_PARTICLES) for share in self.shares]
                for weight in weights
            ],
            relaxation=self.relaxation,
            sampler=self.sampler,
            scheme=self.scheme,
            tamed=self.tamed,
            jitter=self.jitter,
            grid=self.grid,
            knots=self.knots,
            compensated=self.compensated,
        )

    @functools.cached_property
    def hierarchy(self) -> list[Job]:
        """The runs on the base sample, finest first."""
        most = policy.MOST_LEVELS if len(self.shares) == 1 else policy.MOST_MULTILEVEL_LEVELS
        count = min(max(most, self.control + 1), (self.steps // self.fewest_steps).bit_length())
        return [Job(plan, self.horizon) for plan in hierarchy_of(self.plan(self.base), count)]

    @functools.cached_property
    def large_job(self) -> Job:
        if self.large == self.base:
            return self.hierarchy[self.control]
        return Job(hierarchy_of(self.plan(self.large), self.control + 1)[-1], self.horizon)

    def with_particles(self, count: int) -> "Design":
        """The design with one sample, of this size."""
        return self.replace(base=count, large=count, control=0)

    @property
    def first_horizon(self) -> float:
        return self.horizon / 2**self.doublings

    def longer(self, doublings: int) -> "Design":
        """The design with steps of the same length, up to a later horizon."""
        sizes = {name: getattr(self, name) << doublings for name in ("steps", "fewest_steps")}
        return self.replace(
            **sizes, horizon=self.horizon * 2**doublings, doublings=self.doublings + doublings
        )

    @property
    def is_too_long(self) -> bool:
        return self.fewest_steps > self.patience or self.steps > policy.MOST_STEPS

    def with_more_steps(self, factor: int = 2, *, keeping_large: bool = False) -> "Design":
        """The design with more steps. A multilevel run gains levels, each with fewer particles.

        With `keeping_large`, a doubling leaves the large sample on its step size, so its runs are reused.
        """
        shares, (least, most) = list(self.shares), policy.LEVEL_SHARES
        for _ in range((factor.bit_length() - 1) * (len(shares) > 1)):
            shares.append(shares[-1] * min(max(shares[-1] / shares[-2], least), most))
        stays = keeping_large and self.may_move_control and self.large > self.base
        return self.replace(steps=self.steps * factor, shares=tuple(shares), control=self.control + stays)

    def on_knots(self, knots: Sequence[float]) -> "Design":
        """The design with steps that end on these knots, and with more steps if the longest would grow."""
        old, new = (np.diff(one).max() * (len(one) - 1) for one in (self.knots or (0, 1), knots))
        fewest = self.fewest_steps << max(0, math.ceil(math.log2(new / old)))
        return self.replace(knots=tuple(knots)).without_levels_below(max(fewest, len(knots) - 1))

    def without_levels_below(self, steps: int) -> "Design":
        """The design in which no run has a level of fewer steps."""
        design = self.replace(fewest_steps=max(steps, self.fewest_steps))
        finest = design.fewest_steps << (policy.FEWEST_LEVELS - 1)
        design = design.with_more_steps(max(1, finest // self.steps))
        count = (design.steps // design.fewest_steps).bit_length()
        shares = design.shares[-count:]
        return design.replace(
            shares=tuple(share / shares[0] for share in shares), control=min(design.control, count - 1)
        )


class Stage(NamedTuple):
    """The next design, why it is needed, and the cost that is expected from here on."""

    design: Design
    reason: str
    remaining_cost: float = 0.0
