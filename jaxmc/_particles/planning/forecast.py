"""The cheapest sample sizes and replicates that would bring an assessment within a target."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxmc._particles.accuracy.assessment import Assessment, base_jobs, jobs_of
from jaxmc._particles.accuracy.biases import Bias
from jaxmc._particles.design import Design, power_of_two
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.executor import Executor
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._problem import policy
from jaxmc._problem.measured import variance_of


class Forecast(NamedTuple):
    """The design that is expected to meet the target, and the cost of what it adds."""

    design: Design
    cost: float


def forecast(now: Assessment, target: float, executor: Executor) -> Forecast:
    """The least further cost, with these steps or twice as many, given that the present runs are paid for."""
    outlooks = [_outlook(now)]
    if now.design.steps < policy.MOST_STEPS:
        outlooks.append(_with_twice_the_steps(outlooks[0], now.column.ratio))
    return min((_cheapest(now, one, target, executor) for one in outlooks), key=lambda found: found.cost)


def towards(problem: ParticleProblem, design: Design, goal: Design) -> Design:
    """The next design on the way to `goal`. A distant goal rests on rough variances, so it stops short."""
    if goal.steps > design.steps:
        return design.with_more_steps(keeping_large=goal.control > 0)
    if (goal.base, goal.large) == (design.base, design.large):
        # Finished replicates are kept, so go about halfway to a distant goal, but add at least a quarter.
        done = design.replicates
        wanted = min(goal.replicates, max(goal.replicates // 2, done * 3 // 2))
        wanted = min(max(wanted, done * 5 // 4), done * policy.LEAP_AND_LOOK)
        return design.replace(replicates=problem.randomness.rounded(wanted, done))
    large, growth = goal.large, goal.large * goal.replicates / (design.large * design.replicates)
    if growth > policy.LARGEST_LEAP:
        large = min(
            large, design.large * min(power_of_two(growth / policy.LEAP_AND_LOOK), policy.LARGEST_LEAP)
        )
    base = max(design.base, goal.base * large // goal.large)
    return design.replace(base=base, large=max(large, base), control=goal.control if large > base else 0)


def most_particles(problem: ParticleProblem) -> int:
    """The most particles in one replicate. It is the same on every machine, so the answer is too."""
    # A particle holds about three copies of its state, and twelve values of each Brownian motion.
    words = 3 * math.prod(problem.equation.traits.state) + 12 * problem.equation.traits.noises
    return max(1024, min(policy.MOST_PARTICLES, 1 << (policy.MOST_WORDS // words).bit_length() - 1))


class _Outlook(NamedTuple):
    """What is expected of a design at its present sample size, for the worst entry."""

    design: Design
    variance: float
    """The variance of the extrapolated runs on the base sample."""
    levels: np.ndarray
    """The variance of each level."""
    residuals: np.ndarray
    """For each level as the control variate, the variance of the extrapolated runs minus that level."""
    variance_decay: float
    """The factor by which twice the steps change the variance of a difference between levels."""
    large_share: float
    """The variance of the run on the large sample over that of its level."""
    biases: dict[Bias, tuple[float, float]]
    """For each bias, its significant part and the part that is noise."""


def _outlook(now: Assessment) -> _Outlook:
    hierarchy, control = now.runs.hierarchy, now.design.control
    levels = np.array([variance_of(level) for level in hierarchy])
    changes = [variance_of(fine - coarse) for fine, coarse in itertools.pairwise(hierarchy[:5])]
    decay = (changes[0] / max(changes[-1], 1e-300)) ** (1 / (len(changes) - 1))
    return _Outlook(
        design=now.design,
        variance=variance_of(now.column.values),
        levels=levels,
        residuals=np.array([variance_of(now.column.values - level) for level in hierarchy]),
        # Euler's strong order ½ halves that variance, and no more is counted on.
        variance_decay=float(np.clip(decay, 0.5, 1.0)),
        large_share=variance_of(now.correction + hierarchy[control]) / max(levels[control], 1e-300),
        biases={
            bias: (size, float(now.biases[bias].bound[-1].max()) - size)
            for bias, size in now.significant_biases.items()
        },
    )


def _with_twice_the_steps(outlook: _Outlook, ratio: float) -> _Outlook:
    """The bias falls by the column's ratio, and the variance of differences decays as it has so far."""
    finest, decay, residuals = outlook.levels[0], outlook.variance_decay, outlook.residuals
    return outlook._replace(
        design=outlook.design.with_more_steps(keeping_large=True),
        variance=finest + (outlook.variance - finest) * decay,
        levels=np.append(finest, outlook.levels),
        residuals=np.append(residuals[0] * decay, residuals + residuals[0] * decay / 2),
        biases={
            bias: (size / ratio**bias.step_order, noise * decay**bias.step_order)
            for bias, (size, noise) in outlook.biases.items()
        },
    )


class _Options(NamedTuple):
    """Candidate values of three of a design's fields."""

    control: np.ndarray
    base: np.ndarray
    large: np.ndarray


def _options(problem: ParticleProblem, outlook: _Outlook, variance_rate: float) -> _Options:
    """Each control variate, with all sample sizes from the present ones up."""
    design = outlook.design
    controls = min(len(outlook.levels), len(design.hierarchy)) if design.may_move_control else 1
    doublings = max(1, (max(most_particles(problem), design.large) // design.base).bit_length())
    sizes = design.base * 2.0 ** np.arange(doublings)
    control, base, large = (part.ravel() for part in np.meshgrid(np.arange(controls), sizes, sizes))
    plain = (large == base) & (control == 0)
    onward = (large > design.large) | ((large == design.large) & (plain | (control == design.control)))
    # A large sample pays only if it shares the base sample's paths, lowers the variance, and costs O(N).
    pays = SAMPLERS[design.sampler].keeps_identity and variance_rate > 0
    pays = pays and not problem.pairs(design.hierarchy[0].plan)
    keep = onward & (plain | ((large > base) & pays))
    return _Options(control[keep], base[keep], large[keep])


def _growth(now: Assessment, outlook: _Outlook, target: float, options: _Options, rate: float) -> np.ndarray:
    """For each option, the factor in replicates that meets the target, if variance falls as N^-rate."""
    design, (control, base, large) = outlook.design, options
    base_share, large_share = design.base / base, design.large / large
    of_large = outlook.levels[control] * outlook.large_share * large_share**rate
    variance = np.where(large == base, outlook.variance, outlook.residuals[control]) * base_share**rate
    variance = now.inflation**2 * (variance + (large > base) * of_large)
    variance += np.square(float(now.missed_event.max()) * base_share ** min(rate, 1.0))
    fixed, noisy = np.full(len(base), float(now.rounding.max())), np.zeros(len(base))
    for bias, (size, noise) in outlook.biases.items():
        shrinkage = base_share ** bias.particle_rate(now.runs.problem)
        fixed += size * shrinkage
        noisy += noise * np.minimum(shrinkage, base_share ** (rate / 2))
    # With u = 1/√growth, the squared error is variance u² + (fixed + noisy u)².
    feasible = fixed < target
    room = np.where(feasible, target**2 - fixed**2, 1.0)
    inverse = (np.sqrt((fixed * noisy) ** 2 + (variance + noisy**2) * room) + fixed * noisy) / room
    return np.where(feasible, np.maximum(inverse**2, 1), np.inf)


def _cheapest(now: Assessment, outlook: _Outlook, target: float, executor: Executor) -> Forecast:
    """The candidate that meets the target at the least further cost, counting compilation."""
    design, problem = outlook.design, executor.problem
    rate = problem.randomness.variance_rate(SAMPLERS[design.sampler].variance_rate)
    control, base, large = options = _options(problem, outlook, rate)
    growth = _growth(now, outlook, target, options, rate)

    power = 1 + problem.pairs(design.hierarchy[0].plan)
    base_cost = sum(map(executor.job_cost, base_jobs(problem, design))) * (base / design.base) ** power
    large_cost = (
        executor.job_cost(design.large_job) * 2.0 ** (design.control - control) * large / design.large
    )
    keeps_base, keeps_large = base == design.base, (large == design.large) & (control == design.control)
    cost = base_cost * (growth - keeps_base) + np.where(large > base, large_cost * (growth - keeps_large), 0)
    cost = design.replicates * cost + keeps_base * executor.cost_of(
        jobs_of(problem, design), design.replicates
    )
    compiling = sum(price * (large > max(size, design.large)) for size, price in policy.COMPILATIONS.items())

    best = int(np.argmin(cost + compiling))
    if not np.isfinite(cost[best]):
        return Forecast(design, math.inf)
    sizes = options._asdict() | {"replicates": np.ceil(design.replicates * growth)}
    return Forecast(
        design.replace(**{name: int(size[best]) for name, size in sizes.items()}), float(cost[best])
    )
