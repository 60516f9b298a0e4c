"""An estimate and its error, by source, from the runs of a design."""

import dataclasses
import functools

import numpy as np

from jaxmc._jax.tracing.values import float_type
from jaxmc._particles.accuracy.biases import Bias, Cells, Iterations, Particles, Resolution, Steps
from jaxmc._particles.accuracy.burn_in import BurnIn
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design, Job
from jaxmc._particles.problem import ParticleProblem
from jaxmc._problem import policy
from jaxmc._problem.extrapolation import AssumedOrder, Column, columns
from jaxmc._problem.measured import Measured
from jaxmc._problem.questions import Paths

BIASES: tuple[Bias, ...] = (Steps(), Particles(), Cells(), Iterations(), BurnIn(), Resolution())


def biases_of(problem: ParticleProblem, design: Design) -> list[Bias]:
    return [bias for bias in BIASES if bias.applies(problem, design)]


def base_jobs(problem: ParticleProblem, design: Design) -> list[Job]:
    """The runs on the base sample: the hierarchy, and each bias's companions."""
    companions = (job for bias in biases_of(problem, design) for job in bias.companions(problem, design))
    return [*design.hierarchy, *companions]


def jobs_of(problem: ParticleProblem, design: Design) -> list[Job]:
    return list(dict.fromkeys([design.large_job, *base_jobs(problem, design)]))


@dataclasses.dataclass(frozen=True)
class Assessment:
    """One column of Romberg's table as the answer, in units of the error allowed.

    Arrays are by time, then any sample, then entry.
    """

    runs: Runs
    column: Column
    """The extrapolated runs on the base sample."""
    correction: Paths
    """The run on the large sample, less its control variate."""
    biases: dict[Bias, Measured]
    jump: np.ndarray
    """For a piecewise constant answer, such as an indicator's mean, the height of its discontinuity."""
    rounding: np.ndarray

    @property
    def design(self) -> Design:
        return self.runs.design

    @property
    def samples(self) -> Paths:
        """Independent estimates, one for each group of replicates."""
        return self.column.values + self.correction

    @property
    def groups(self) -> int:
        return self.correction.shape[1]

    @property
    def inflation(self) -> float:
        """The factor by which the standard error is raised, since it is itself an estimate."""
        return 1 + policy.STOPPING_ALLOWANCE / self.groups

    @property
    def missed_event(self) -> np.ndarray:
        """The error from an event that the base sample has missed, whose bias would then pass for zero.

        A distribution function counts all particles: its bulk calls for more systems than its tails do.
        """
        problem, base = self.runs.problem, self.design.base
        each = problem.randomness.samples_in(base) if problem.probe.averages else base
        return policy.MISSED_EVENT * self.jump / (each * self.design.replicates)

    @functools.cached_property
    def significant_biases(self) -> dict[Bias, float]:
        """The significant part of each bias, in the entry where it is largest."""
        return {bias: float(measured.significant[-1].max()) for bias, measured in self.biases.items()}

    @functools.cached_property
    def sources(self) -> dict[str, np.ndarray]:
        """The error by source."""
        sampling = np.hypot(self.inflation * Measured.of(self.samples).noise, self.missed_event)
        bounds = {bias.name: measured.bound for bias, measured in self.biases.items()}
        return {"sampling": sampling, **bounds, "rounding": self.rounding + 0 * sampling}

    @functools.cached_property
    def error(self) -> np.ndarray:
        """The root-mean-square error. Biases may all point one way, so they add up, unlike noise."""
        bias = sum(part for source, part in self.sources.items() if source != "sampling")
        return np.hypot(self.sources["sampling"], bias)

    @functools.cached_property
    def worst(self) -> float:
        """The largest error over the values that the tolerance covers, as a multiple of the error allowed."""
        return float(self.error[-1].max())

    @property
    def unit(self) -> float:
        """The error allowed, in the answer's own units, for the value that has the `worst` error."""
        return float(self.runs.allowed.reshape(-1)[self.error[-1].argmax()])


def assess(runs: Runs, terms: float | None = None) -> list[Assessment]:
    """An assessment for each supported order of extrapolation, or for the one given."""
    problem, design, finest = runs.problem, runs.design, runs.tallies[runs.design.hierarchy[0]]
    correction = runs.change(design.large_job, [design.hierarchy[design.control]])
    share = policy.ROUNDINGS * np.finfo(float_type()).eps
    # Each entry of a distribution function is the mean of an indicator.
    jump, rounding = np.ones(1), np.full(1, share)
    if problem.probe.averages:
        jump, rounding = (
            finest.final.answer_jump,
            finest.final.in_answer(finest.final.rounding(design.roundings)),
        )
    jump = runs.relative(jump)
    rounding = np.maximum(runs.relative(rounding), share * np.abs(runs.hierarchy[0][-1]).mean(0))
    assumed, found = AssumedOrder.of(problem.equation), []
    for column in columns(runs.hierarchy, design.order, assumed, float(np.linalg.norm(rounding))):
        if terms in (None, column.terms):
            biases = {bias: bias.measure(runs, column) for bias in biases_of(problem, design)}
            # Each extrapolation adds a share of a difference between two levels, and so of their rounding.
            found.append(
                Assessment(runs, column, correction, biases, jump, rounding * (1 + column.terms / 2))
            )
    return found
