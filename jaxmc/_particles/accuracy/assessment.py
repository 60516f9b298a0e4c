"""An estimate and its error, by source, from the runs of a design."""

import dataclasses
import functools

import numpy as np

from jaxmc._jax.tracing.values import float_type
from jaxmc._particles.accuracy.biases import Bias, Cells, Iterations, Particles, Steps
from jaxmc._particles.accuracy.burn_in import BurnIn
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design, Job
from jaxmc._particles.problem import ParticleProblem
from jaxmc._problem.extrapolation import AssumedOrder, Column, columns
from jaxmc._problem.measured import Measured
from jaxmc._problem.questions import Paths

BIASES: tuple[Bias, ...] = (Steps(), Particles(), Cells(), Iterations(), BurnIn())

_CAUTION = 2.4
_UNSEEN = 1.5
"""An event that n particles all miss can have probability 3/n, which is twice this error."""


def biases_of(problem: ParticleProblem, design: Design) -> list[Bias]:
    return [bias for bias in BIASES if bias.applies(problem, design)]


def light_jobs(problem: ParticleProblem, design: Design) -> list[Job]:
    return [
        *design.ladder,
        *(job for bias in biases_of(problem, design) for job in bias.companions(problem, design)),
    ]


def jobs_of(problem: ParticleProblem, design: Design) -> list[Job]:
    return list(dict.fromkeys([design.heavy_job, *light_jobs(problem, design)]))


@dataclasses.dataclass(frozen=True)
class Assessment:
    """One column of Romberg's table as the answer, in units of the error allowed.

    Arrays are by time, then any group, then entry.
    """

    runs: Runs
    column: Column
    """The extrapolated light runs."""
    heavy: Paths
    """The heavy run, less the rung that it replaces."""
    biases: dict[Bias, Measured]
    jump: np.ndarray
    rounding: np.ndarray

    @property
    def design(self) -> Design:
        return self.runs.design

    @property
    def samples(self) -> Paths:
        """Independent estimates, one for each group of replicates."""
        return self.column.values + self.heavy

    @property
    def groups(self) -> int:
        return self.heavy.shape[1]

    @property
    def caution(self) -> float:
        """The spread is itself estimated, and stopping at a small one favours estimates that are too low."""
        return 1 + _CAUTION / self.groups

    @property
    def unseen(self) -> np.ndarray:
        """The light runs must see an event too, or its time-step bias would pass for zero.

        The particles of a system share its common noise, so under that each system is one chance. A
        distribution function needs no such care: the spread in its bulk calls for more paths than its tails.
        """
        problem = self.runs.problem
        each = 1 if problem.equation.traits.common_noises and problem.probe.averages else self.design.light
        return _UNSEEN * self.jump / (each * self.design.replicates)

    @functools.cached_property
    def sources(self) -> dict[str, np.ndarray]:
        """The error by source."""
        sampling = np.hypot(self.caution * Measured.of(self.samples).noise, self.unseen)
        bounds = {bias.name: measured.bound for bias, measured in self.biases.items()}
        return {"sampling": sampling, **bounds, "rounding": self.rounding + 0 * sampling}

    @functools.cached_property
    def error(self) -> np.ndarray:
        """Biases may all point one way, so they add up. Noise is independent of them."""
        bias = sum(part for source, part in self.sources.items() if source != "sampling")
        return np.hypot(self.sources["sampling"], bias)

    @functools.cached_property
    def worst(self) -> float:
        """The largest error that the tolerance covers."""
        return float(self.error[-1].max())

    @property
    def unit(self) -> float:
        """The error allowed where it is most exceeded."""
        return float(self.runs.allowed.reshape(-1)[self.error[-1].argmax()])


def assess(runs: Runs, terms: float | None = None) -> list[Assessment]:
    """An assessment for each supported order of extrapolation, or for the one given."""
    problem, design, top = runs.problem, runs.design, runs.tallies[runs.design.ladder[0]]
    heavy = runs.change(design.heavy_job, [design.ladder[design.anchor]])
    own = 2 * np.finfo(float_type()).eps * np.abs(runs.ladder[0][-1]).mean(0)
    # Each entry of a distribution function is the mean of an indicator.
    jump, rounding = np.ones(1), np.full(1, 2 * np.finfo(float_type()).eps)
    if problem.probe.averages:
        jump, rounding = top.final.answer_jump, top.final.in_answer(top.final.rounding(design.steps))
    jump, rounding, found = runs.relative(jump), np.maximum(runs.relative(rounding), own), []
    supported = columns(
        runs.ladder, design.order, AssumedOrder.of(problem.equation), float(np.linalg.norm(rounding))
    )
    for column in (one for one in supported if terms in (None, one.terms)):
        biases = {bias: bias.measure(runs, column) for bias in biases_of(problem, design)}
        found.append(Assessment(runs, column, heavy, biases, jump, rounding * (1 + column.terms / 2)))
    return found
