"""The sources of bias. Each names the cheaper runs that measure it, and the refinement that reduces it."""

import abc
import math
from typing import ClassVar

import numpy as np

from jaxmc._jax.tracing.values import float_type
from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.accuracy.companions import (
    finite_size_bias,
    finite_size_rate,
    repeated_on_grid,
    size_ratio,
    systems,
)
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design, Job
from jaxmc._particles.problem import ParticleProblem
from jaxmc._problem import policy
from jaxmc._problem.extrapolation import Column
from jaxmc._problem.measured import Measured
from jaxmc._problem.plan import ITERATED
from jaxmc._problem.questions import Final


class Exhausted(Exception):
    """The error cannot be lessened. The message says why."""


class Unsettled(Exhausted):
    """The Picard iteration does not settle. The particle system, which does not iterate, may still serve."""


class Bias(abc.ABC):
    """One source of systematic error."""

    name: ClassVar[str]
    """Its key in `error_sources` and `policy.SHARES`. A bias with no share is reduced by larger samples."""
    precedence: ClassVar[float] = 0.0
    """If not 0, the bias is refined alone once size/share, weighted by this, is the largest of all."""
    step_order: ClassVar[float] = 0.0
    """1 if it falls with the step as the extrapolated runs do, and 0 if the step does not change it."""

    def applies(self, problem: ParticleProblem, design: Design) -> bool:
        return True

    def companions(self, problem: ParticleProblem, design: Design) -> list[Job]:
        """The runs, besides the hierarchy, that show it."""
        return []

    @abc.abstractmethod
    def measure(self, runs: Runs, column: Column) -> Measured:
        """The size of this bias in the answer that this column gives."""

    def refined(self, problem: ParticleProblem, design: Design) -> Design:
        """A design with less of it. Raises `Exhausted` if there is none."""
        raise NotImplementedError

    def gain(self, runs: Runs) -> float:
        """The largest reduction expected of one refinement. A bias that needs more gets two at once."""
        return math.inf

    def particle_rate(self, problem: ParticleProblem) -> float:
        """The exponent r for which the bias falls as N^-r, with N the size of the base sample."""
        return 0.0

    def is_confounded(self, problem: ParticleProblem) -> bool:
        """Whether it is confounded with the finite-particle bias. If so, particles are added first."""
        return False

    def symptom(self, runs: Runs) -> str:
        """What the user should know, if it is what keeps the answer from the tolerance."""
        return ""


class Steps(Bias):
    """The bias of the time step, which the hierarchy shows."""

    name, step_order = "steps", 1.0

    def measure(self, runs: Runs, column: Column) -> Measured:
        if not runs.whole_path:
            return column.bias
        return Measured(*(_widened(part, 2 << math.ceil(column.terms)) for part in column.bias))

    def refined(self, problem: ParticleProblem, design: Design) -> Design:
        if design.steps >= policy.MOST_STEPS:
            raise Exhausted(f"{policy.MOST_STEPS} steps, the most that solve takes, leave too much bias")
        return design.with_more_steps(keeping_large=True)


def _widened(bias: np.ndarray, reach: int) -> np.ndarray:
    """Between the ends, the largest bias nearby, because coarse runs are only interpolated there."""
    windows = np.arange(-reach, reach + 1)[:, None] + np.arange(1, len(bias) - 1)
    return np.concatenate([bias[:1], np.fmax.reduce(bias.take(windows, 0, mode="clip")), bias[-1:]])


class Resolution(Bias):
    """The bias from what the steps miss of the coefficients, which a pilot measures and the levels cannot."""

    name = "resolution"

    def applies(self, problem: ParticleProblem, design: Design) -> bool:
        return design.unresolved > 0

    def measure(self, runs: Runs, column: Column) -> Measured:
        size = np.broadcast_to(runs.design.unresolved * runs.sensitivity, column.bias.size.shape)
        return Measured(size, 0 * size)

    def refined(self, problem: ParticleProblem, design: Design) -> Design:
        """Give up, since the checks in `resolution.coefficients` have already placed the steps."""
        raise Exhausted(f"no steps that {float_type().name} can place resolve the coefficients more finely")


class Particles(Bias):
    """The bias of a finite system, which smaller systems show."""

    name = "particles"

    def particle_rate(self, problem: ParticleProblem) -> float:
        return finite_size_rate(problem)

    def companions(self, problem: ParticleProblem, design: Design) -> list[Job]:
        return systems(problem, design)[1:]

    def measure(self, runs: Runs, column: Column) -> Measured:
        """The base sample's bias, scaled to the large sample if the answer comes from that alone."""
        design = runs.design
        rows = (design.large_job.plan.particles[-1], design.hierarchy[0].plan.particles[-1])
        share = max(base / large for large, base in zip(*rows, strict=False))
        share = 1.0 if column.terms or design.control else share
        return finite_size_bias(runs).times(share ** finite_size_rate(runs.problem))


def offers_grid(problem: ParticleProblem, resolution: int = 0) -> bool:
    """Whether a grid of this resolution serves some interaction, and each that cannot do without one."""
    interactions, state = problem.equation.interactions, problem.equation.traits.state
    offers = [len(one.grid_cells(state)) > resolution for one in interactions]
    return any(offers) and all(
        offer or one.exact_pairs for offer, one in zip(offers, interactions, strict=True)
    )


def on_grid(problem: ParticleProblem, design: Design, grid: Grid | None) -> Design:
    """The design on this grid; or, past the finest, with the direct sum and small systems again."""
    moved = design.replace(grid=grid if grid is not None and offers_grid(problem, grid.resolution) else None)
    if moved.grid is None and problem.meshed:
        raise Exhausted("the finest grid leaves too much bias")
    if problem.pairs(moved.hierarchy[0].plan):
        return moved.with_particles(policy.FEWEST_PARTICLES).replace(replicates=policy.FEWEST_REPLICATES)
    return moved


class Cells(Bias):
    """The bias of a grid's cells and range, or of its landmarks, which a run on a coarser grid shows."""

    name = "grid"

    def applies(self, problem: ParticleProblem, design: Design) -> bool:
        return design.grid is not None

    def is_confounded(self, problem: ParticleProblem) -> bool:
        return problem.meshed

    def companions(self, problem: ParticleProblem, design: Design) -> list[Job]:
        assert design.grid is not None
        jobs = repeated_on_grid(problem, design)
        return [job.varied(grid=grid) for grid in design.grid.degradations() for job in jobs]

    def measure(self, runs: Runs, column: Column) -> Measured:
        """The change to a coarser grid. On a mesh it is extrapolated in N, to remove finite-particle bias."""
        jobs = repeated_on_grid(runs.problem, runs.design)

        def shown_by(grid: Grid) -> Measured:
            change, *smaller = (runs.change(job, [job.varied(grid=grid)]) for job in jobs)
            if smaller:
                change = change + (change - sum(smaller) / len(smaller)) / (size_ratio(jobs) - 1)
            return Measured.of(change)

        assert runs.design.grid is not None
        return Measured(*np.max([shown_by(grid) for grid in runs.design.grid.degradations()], 0))

    def refined(self, problem: ParticleProblem, design: Design) -> Design:
        return on_grid(problem, design, design.grid and design.grid.refined())


class Iterations(Bias):
    """The bias of stopping the Picard iteration, which a run with fewer iterations shows."""

    name, precedence = "iterations", math.inf

    def applies(self, problem: ParticleProblem, design: Design) -> bool:
        return design.method in ITERATED

    def companions(self, problem: ParticleProblem, design: Design) -> list[Job]:
        # With K steps the plain iteration is exact after K rounds, so few steps would hide its bias.
        least = min(design.steps, 2 * max(policy.COMPANION_STEPS, design.warm_iterations))
        level = [job for job in design.hierarchy if job.plan.finest_steps >= least][-1]
        # Two rounds fewer at least double the error, and a slow iteration needs more for that.
        return [level._replace(skipped=2 + design.warm_iterations // 8)]

    def measure(self, runs: Runs, column: Column) -> Measured:
        """The change from leaving out iterations. Its sign varies in time, so its maximum counts."""
        (short,) = self.companions(runs.problem, runs.design)
        whole = Runs(runs.problem, runs.design, runs.tallies, isinstance(runs.problem.question, Final))
        bias = Measured.of(whole.values(short._replace(skipped=0)) - whole.values(short))
        return Measured(*(np.fmax.reduce(part, 0, keepdims=True) for part in bias))

    def gain(self, runs: Runs) -> float:
        return policy.ITERATION_GAIN

    def refined(self, problem: ParticleProblem, design: Design) -> Design:
        if design.iterations >= policy.MOST_ITERATIONS:
            raise Unsettled("did not settle")
        more = 4 * math.ceil(design.iterations * policy.ITERATION_GROWTH / 4)
        return design.replace(iterations=min(more, policy.MOST_ITERATIONS))
