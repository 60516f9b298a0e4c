"""The protocol of a bias, which is cheaper runs that show it and a refinement; and four members."""

import abc
import math
from typing import ClassVar

import numpy as np

from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import FEWEST_PARTICLES, FEWEST_REPLICATES, MOST_STEPS, Design, Job
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._problem.extrapolation import Column
from jaxmc._problem.measured import Measured
from jaxmc._problem.plan import ITERATED
from jaxmc._problem.questions import Final

_COMPANION_STEPS = 8
_MOST_ITERATIONS = 128


class Exhausted(Exception):
    """A bias that cannot be lessened. The message says why."""


class Unsettled(Exhausted):
    """An iteration that does not settle, which the particle system does not need to."""


class Bias(abc.ABC):
    """One source of systematic error."""

    name: ClassVar[str]
    share: ClassVar[float | None]
    """Of the tolerance, above which it is refined. None if it falls as particles are added."""
    precedence: ClassVar[float] = 0.0
    """If not 0, it is refined alone: as soon as its excess, times this, is the largest."""

    def applies(self, problem: ParticleProblem, design: Design) -> bool:
        return True

    def companions(self, problem: ParticleProblem, design: Design) -> list[Job]:
        """The runs, besides the ladder, that show it."""
        return []

    @abc.abstractmethod
    def measure(self, runs: Runs, column: Column) -> Measured:
        """What is left of it in the answer that this column gives."""

    def refined(self, problem: ParticleProblem, design: Design, any_anchor: bool) -> Design:
        """A design with less of it. Raises `Exhausted` if there is none."""
        raise NotImplementedError

    def reach(self, runs: Runs) -> float:
        """The most that one refinement is expected to divide it by. A larger excess gets two at once."""
        return math.inf

    def needs_crowd(self, problem: ParticleProblem) -> bool:
        """Whether too few particles can pass for it, and do more harm once it is refined."""
        return False

    def symptom(self, runs: Runs) -> str:
        """What the user should know, if it is what keeps the answer from the tolerance."""
        return ""


def cheap_rung(design: Design) -> Job:
    """The coarsest rung that behaves like the finest."""
    enough = [job for job in design.ladder[:4] if job.plan.finest_steps * design.order >= _COMPANION_STEPS]
    return enough[-1]


class Steps(Bias):
    """Of the time step. The ladder shows it."""

    name, share = "steps", 0.4

    def measure(self, runs: Runs, column: Column) -> Measured:
        if not runs.whole_path:
            return column.bias
        return Measured(*(_widened(part, 2 << math.ceil(column.terms)) for part in column.bias))

    def refined(self, problem: ParticleProblem, design: Design, any_anchor: bool) -> Design:
        if design.steps >= MOST_STEPS:
            raise Exhausted(f"{MOST_STEPS} steps, the most that solve takes, leave too much bias")
        return design.with_more_steps(keeping_heavy=any_anchor)


def _widened(bias: np.ndarray, reach: int) -> np.ndarray:
    """Between the ends, the largest bias nearby, because coarse runs are only interpolated there."""
    windows = np.arange(-reach, reach + 1)[:, None] + np.arange(1, len(bias) - 1)
    return np.concatenate([bias[:1], np.fmax.reduce(bias.take(windows, 0, mode="clip")), bias[-1:]])


class Particles(Bias):
    """Of a finite system. Smaller systems show it."""

    name, share = "particles", None

    @staticmethod
    def rate(problem: ParticleProblem) -> float:
        """It falls as N^-rate. A kink in the statistic, as |z| has at 0, turns the mean's noise into bias."""
        statistic = problem.equation.statistic
        return 0.5 if statistic is not None and statistic.rough("mean") else 1.0

    def rung(self, problem: ParticleProblem, design: Design) -> Job:
        """A flux is noisier the shorter the steps are, and so is a mesh, as points lose evenness."""
        feels_steps = problem.meshed or any(one.needs_losses for one in problem.equation.interactions)
        return design.ladder[1] if feels_steps else cheap_rung(design)

    def companions(self, problem: ParticleProblem, design: Design) -> list[Job]:
        """Two halves, whose noise cancels the whole's. For sorted noise, one far smaller system."""
        rung, cancels = self.rung(problem, design), SAMPLERS[design.sampler].keeps_identity
        part = rung.varied(
            particles=tuple(tuple(n // (2 if cancels else 8) for n in row) for row in rung.plan.particles)
        )
        return [part, part._replace(second_half=True)] if cancels else [part]

    def of_light_runs(self, runs: Runs) -> Measured:
        rung, parts = self.rung(runs.problem, runs.design), self.companions(runs.problem, runs.design)
        ratio = rung.plan.particles[0][0] / parts[0].plan.particles[0][0]
        return Measured.of(runs.change(rung, parts)).times(1 / (ratio ** self.rate(runs.problem) - 1))

    def measure(self, runs: Runs, column: Column) -> Measured:
        design = runs.design
        # Only the heavy run's bias is left if the light runs cancel.
        rows = (design.heavy_job.plan.particles[-1], design.ladder[0].plan.particles[-1])
        left = max(light / heavy for heavy, light in zip(*rows, strict=False))
        left = 1.0 if column.terms or design.anchor else left
        return self.of_light_runs(runs).times(left ** self.rate(runs.problem))


def offers_grid(problem: ParticleProblem, resolution: int = 0) -> bool:
    """Whether a grid of this resolution serves some interaction, and each that cannot do without."""
    interactions, state = problem.equation.interactions, problem.equation.traits.state
    offers = [len(one.grid_cells(state)) > resolution for one in interactions]
    return any(offers) and all(
        offer or one.exact_pairs for offer, one in zip(offers, interactions, strict=True)
    )


def on_grid(problem: ParticleProblem, design: Design, grid: Grid | None) -> Design:
    """With the direct sum, the particle systems start small again."""
    moved = design.replace(grid=grid if grid is not None and offers_grid(problem, grid.resolution) else None)
    if moved.grid is None and problem.meshed:
        raise Exhausted("the finest grid leaves too much bias")
    if problem.pairs(moved.ladder[0].plan):
        return moved.with_particles(FEWEST_PARTICLES).replace(replicates=FEWEST_REPLICATES)
    return moved


class Cells(Bias):
    """Of a grid's cells and range, or of its landmarks. A run on a degraded grid shows it."""

    name, share = "grid", 0.12

    def applies(self, problem: ParticleProblem, design: Design) -> bool:
        return design.grid is not None

    def needs_crowd(self, problem: ParticleProblem) -> bool:
        return problem.meshed

    def originals(self, problem: ParticleProblem, design: Design) -> list[Job]:
        """The runs that are repeated: a rung, and for a mesh its smaller systems too."""
        if not problem.meshed:
            return [cheap_rung(design)]
        return [Particles().rung(problem, design), *Particles().companions(problem, design)]

    def companions(self, problem: ParticleProblem, design: Design) -> list[Job]:
        assert design.grid is not None
        jobs = self.originals(problem, design)
        return [job.varied(grid=grid) for grid in design.grid.degradations() for job in jobs]

    def measure(self, runs: Runs, column: Column) -> Measured:
        """Narrow cells hold few particles. That is the finite system's bias, so it is removed here."""
        jobs = self.originals(runs.problem, runs.design)

        def shown_by(grid: Grid) -> Measured:
            change, *smaller = (runs.change(job, [job.varied(grid=grid)]) for job in jobs)
            if smaller:
                ratio = jobs[0].plan.particles[0][0] / jobs[1].plan.particles[0][0]
                change = change + (change - sum(smaller) / len(smaller)) / (ratio - 1)
            return Measured.of(change)

        assert runs.design.grid is not None
        return Measured(*np.max([shown_by(grid) for grid in runs.design.grid.degradations()], 0))

    def refined(self, problem: ParticleProblem, design: Design, any_anchor: bool = False) -> Design:
        """The next resolution, or the direct sum after the last."""
        return on_grid(problem, design, design.grid and design.grid.refined())


class Iterations(Bias):
    """Of stopping the Picard iteration. A run with fewer iterations shows it."""

    name, share, precedence = "iterations", 0.25, math.inf

    def applies(self, problem: ParticleProblem, design: Design) -> bool:
        return design.method in ITERATED

    def companions(self, problem: ParticleProblem, design: Design) -> list[Job]:
        # With K steps the plain iteration is exact after K rounds, so few steps would flatter it.
        least = min(design.steps, max(16, 2 * design.warm_iterations))
        rung = [job for job in design.ladder if job.plan.finest_steps >= least][-1]
        return [rung._replace(skipped=2 + design.warm_iterations // 8)]

    def measure(self, runs: Runs, column: Column) -> Measured:
        """The error changes sign along a path, so its largest counts at the end too."""
        (short,) = self.companions(runs.problem, runs.design)
        whole = Runs(runs.problem, runs.design, runs.tallies, isinstance(runs.problem.question, Final))
        bias = Measured.of(whole.values(short._replace(skipped=0)) - whole.values(short))
        return Measured(*(np.fmax.reduce(part, 0, keepdims=True) for part in bias))

    def reach(self, runs: Runs) -> float:
        """A refinement adds about four warm iterations, and a relaxed one halves the error at best."""
        return 16.0

    def refined(self, problem: ParticleProblem, design: Design, any_anchor: bool) -> Design:
        if design.iterations >= _MOST_ITERATIONS:
            raise Unsettled("did not settle")
        return design.replace(iterations=min(4 * math.ceil(design.iterations * 1.4 / 4), _MOST_ITERATIONS))
