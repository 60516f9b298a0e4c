"""`Plan`, which holds the method and the sizes of one run, and the time mesh that follows from it."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.values import finite_array, one_of, positive, whole
from jaxmc._model.interactions.grid import Grid
from jaxmc._problem import schedule

METHODS = ("iterated-mlmc", "particles", "picard", "picard-growing", "coupled-mlmc")
HALF = 0.5
"""The value of `Plan.extrapolation` that removes a bias term of order ½."""
ITERATED = ("iterated-mlmc", "picard", "picard-growing")
MULTILEVEL = ("iterated-mlmc", "coupled-mlmc")
SAMPLERS = ("random", "sobol", "sobol-tails", "sorted")
SCHEMES = ("euler", "second-order")

_MOST_PARTICLES = 2**30
_MOST_STEPS = 2**24


def check_relaxation(relaxation: Any) -> float:
    """The share of the new measure in the next iteration's input."""
    if positive(relaxation, "relaxation") > 1:
        raise ModelError(f"relaxation must be above 0 and at most 1 (the plain iteration), not {relaxation}.")
    return float(relaxation)


def _particle_table(particles: Any, iterations: Any) -> tuple[tuple[int, ...], ...]:
    table = np.atleast_2d(np.asarray(particles, dtype=object))
    if table.ndim != 2 or not table.size:
        raise ModelError("particles must be a count, a count per level, or a table by iteration and level.")
    rows = tuple(tuple(whole(count, "Each count in particles") for count in row) for row in table)
    if iterations is None:
        return rows
    if len(rows) not in (1, whole(iterations, "iterations")):
        raise ModelError(f"particles has {len(rows)} rows, but iterations is {iterations}. Give one of them.")
    return rows * (int(iterations) // len(rows))


def _checked_knots(knots: Any) -> tuple[float, ...]:
    shares = finite_array(knots, "knots")
    if shares.ndim != 1 or shares[:1].tolist() != [0] or shares[-1] != 1 or (np.diff(shares) <= 0).any():
        raise ModelError(
            f"knots are shares of the horizon that rise from 0 to 1, as in (0, 0.1, 1), not {knots}."
        )
    return tuple(shares.tolist())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Plan:
    """The fixed sizes of one run, for `simulate`. `solve` finds one by itself.

    Attributes:
        method: one of the five particle methods that `solve` accepts.
        steps: Time steps on the coarsest level. Each further level doubles them.
        particles: a count, a count per level, or a table by iteration and level. It is kept as a table.
        iterations: how many Picard iterations repeat a single row of `particles`.
        relaxation: 1 is the paper's plain iteration, whose answer is the last iteration's. Below 1,
            each new measure is blended into the old with this share, and the later half of the
            iterations is averaged.
        sampler: "random", "sobol", "sobol-tails", which gives rare starts and jumps more particles of less
            mass, or for a scalar state "sorted".
        scheme: "euler" or "second-order".
        extrapolation: how many orders of time-step bias to remove, with as many coarser runs. 0.5 removes
            a term of order ½, which a jump in the noise leaves.
        tamed: limit a drift step that would overshoot.
        jitter: read the coefficients at a random time within each step, not at its start.
        grid: the grid of a plan from `solve`, or None for the direct sum over pairs.
        knots: for uneven steps, shares of the horizon that rise from 0 to 1. Each interval between them
            takes equally many steps.
        compensated: carry each step's rounding error into the next (Kahan's summation).
    """

    method: str
    steps: int
    particles: tuple[tuple[int, ...], ...]
    relaxation: float
    sampler: str
    extrapolation: float
    tamed: bool
    jitter: bool
    grid: Grid | None
    scheme: str = "euler"
    knots: tuple[float, ...] | None = None
    compensated: bool = False

    def __init__(
        self,
        method: str,
        *,
        steps: int,
        particles: Any,
        iterations: int | None = None,
        relaxation: float = 1.0,
        sampler: str = "random",
        extrapolation: float = 0,
        tamed: bool = False,
        jitter: bool = False,
        grid: Grid | None = None,
        scheme: str = "euler",
        knots: Any = None,
        compensated: bool = False,
    ) -> None:
        vars(self).update(
            method=one_of(method, METHODS, "method"),
            steps=whole(steps, "steps"),
            particles=_particle_table(particles, iterations),
            relaxation=check_relaxation(relaxation),
            sampler=one_of(sampler, SAMPLERS, "sampler"),
            extrapolation=HALF
            if np.array_equal(extrapolation, HALF)
            else whole(extrapolation, "extrapolation", 0),
            tamed=bool(tamed),
            jitter=bool(jitter),
            grid=grid,
            scheme=one_of(scheme, SCHEMES, "scheme"),
            knots=None if knots is None else _checked_knots(knots),
            compensated=bool(compensated),
        )
        self._check()

    def _check(self) -> None:
        if self.levels > 1 and self.method not in MULTILEVEL:
            raise ModelError(f"{self.method} has one level. Give one count, or use one of {MULTILEVEL}.")
        if self.iterations > 1 and self.method not in ITERATED:
            raise ModelError(f"{self.method} does not iterate. Drop iterations, or use one of {ITERATED}.")
        if self.finest_steps % (multiple := 2 ** math.ceil(self.extrapolation)):
            raise ModelError(
                f"extrapolation={self.extrapolation} halves the steps that often, but there are "
                f"{self.finest_steps}. Use a multiple of {multiple}."
            )
        if self.grid is not None and not isinstance(self.grid, Grid):
            raise ModelError(f"grid must be None or a solution's plan.grid, not {self.grid!r}.")
        largest = max(map(max, self.particles))
        if largest > _MOST_PARTICLES or self.finest_steps > _MOST_STEPS:
            raise ModelError(
                f"A run holds at most 2^30 particles on a level and 2^24 steps, but this plan has "
                f"{largest:.3g} and {self.finest_steps:.3g}: at least {4 * largest / 1e9:.3g} GB of memory "
                "as one cloud. Average several smaller runs, as solve does."
            )

    @classmethod
    def paper(
        cls, tol: float, *, method: str = "iterated-mlmc", horizon: float = 1.0, c: float = 1.0
    ) -> "Plan":
        """The paper's schedule for accuracy `tol`, with its plain iteration.

        It holds only up to a constant, which can be in the hundreds; `solve` measures instead.
        `c` is the constant in the weights w_m. The one-level methods take ⌈T/ε⌉ steps and
        ⌈1/(w_m ε²)⌉ particles, with w_m = 1 unless they grow.
        """
        tol, horizon = positive(tol, "tol"), positive(horizon, "horizon")
        count = schedule.depth(tol) if one_of(method, METHODS, "method") in ITERATED else 1
        weights = [1.0] * count if method == "picard" else schedule.weights(count, positive(c, "c"))
        if method in MULTILEVEL:
            table = [schedule.level_particles(tol, weight, horizon) for weight in weights]
            return cls(method, steps=1, particles=table)
        table = [[math.ceil(1 / (weight * tol**2))] for weight in weights]
        return cls(method, steps=math.ceil(horizon / tol), particles=table)

    @property
    def iterations(self) -> int:
        """How many Picard iterations run; 1 for the methods that do not iterate."""
        return len(self.particles)

    @property
    def levels(self) -> int:
        """How many levels run: the paper's L + 1."""
        return len(self.particles[0])

    @property
    def finest_steps(self) -> int:
        """Time steps on the finest level."""
        return self.steps << (self.levels - 1)

    def paper_cost(self, *, interacting: bool) -> int:
        """The paper's cost of one run, for interacting (pairwise) or non-interacting kernels."""
        steps = level_steps(self)
        if self.method in ITERATED:
            return schedule.picard_cost(steps, self.particles, interacting)
        sources = sum(self.particles[0]) if interacting else 1
        return schedule.picard_cost(steps, self.particles, interacting) * sources

    def replace(self, **changes: Any) -> "Plan":
        """A copy with some fields changed."""
        return (
            _changed(self, *changes.items())
            if _is_plain(tuple(changes.values()))
            else Plan(**(vars(self) | changes))
        )


def _is_plain(value: object) -> bool:
    return type(value) in (int, str, Grid) or (isinstance(value, tuple) and all(map(_is_plain, value)))


@functools.lru_cache(1024)
def _changed(plan: Plan, *changes: tuple[str, Any]) -> Plan:
    """A changed copy of a plan. It is cached because the solver derives the same few plans many times."""
    return Plan(**(vars(plan) | dict(changes)))


def level_steps(plan: Plan) -> list[int]:
    """Time steps on each level."""
    return [plan.steps << level for level in range(plan.levels)]


def knots_of(plan: Plan) -> np.ndarray:
    """The plan's knots; or, if its steps cannot be shared equally among them, the end of each step."""
    knots = np.array(plan.knots or (0.0, 1.0))
    return subdivided(knots, plan.steps) if plan.steps % (len(knots) - 1) else knots


def subdivided(knots: np.ndarray, steps: int, grading: float = 1.0) -> np.ndarray:
    """The time mesh with equally many steps between knots. In the first interval, t_k ∝ k^grading."""
    places = np.linspace(0, len(knots) - 1, steps + 1)
    return np.interp(np.where(places < 1, places**grading, places), np.arange(len(knots)), knots)


def time_shares(plan: Plan, count: int) -> np.ndarray:
    """The times of `count` records that are equally many steps apart, as fractions of the horizon."""
    return subdivided(knots_of(plan), count - 1, plan.grid.grading if plan.grid else 1)


def averaged_iterations(plan: Plan) -> int:
    """How many of the last iterations the answer averages."""
    return 1 if plan.relaxation == 1 else (plan.iterations + 1) // 2


def hierarchy_of(plan: Plan, count: int) -> list[Plan]:
    """`count` complete runs on shared noise: the plan, then each with half the steps of the last."""
    hierarchy = [plan.replace(extrapolation=0)]
    while len(hierarchy) < count:
        last = hierarchy[-1]
        if last.levels > 1:
            hierarchy.append(last.replace(particles=tuple(row[:-1] for row in last.particles)))
        else:
            hierarchy.append(last.replace(steps=last.steps // 2))
    return hierarchy
