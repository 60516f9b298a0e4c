"""The cheapest particles and replicates that would bring an assessment within a target."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxmc._particles.accuracy.assessment import Assessment, jobs_of, light_jobs
from jaxmc._particles.accuracy.biases import Particles
from jaxmc._particles.design import MOST_STEPS, Design, power_of_two
from jaxmc._particles.methods.layout import SMALL_CLOUD
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.executor import Executor
from jaxmc._particles.scheme.keys import GROUPS
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._problem.measured import variance_of

_LARGEST_LEAP = 32
_LEAP_AND_LOOK = 8
_COMPILATIONS = {SMALL_CLOUD: 2.0**24, 8 * SMALL_CLOUD: 2.0**29, 64 * SMALL_CLOUD: 2.0**31}
_MOST_PARTICLES = 2**22
_MOST_WORDS = 2**26


class Forecast(NamedTuple):
    """The design that is expected to meet the target, and the cost of what it adds."""

    design: Design
    cost: float


def most_particles(problem: ParticleProblem) -> int:
    """The most particles in one replicate. It is the same on every machine, so the answer is too."""
    words = 3 * math.prod(problem.equation.traits.state) + 12 * problem.equation.traits.noises
    return max(1024, min(_MOST_PARTICLES, 1 << (_MOST_WORDS // words).bit_length() - 1))


class _Outlook(NamedTuple):
    """What is expected of a design at its present sample size, for the worst entry at the horizon."""

    design: Design
    variance: float
    """Of the extrapolated light runs."""
    rungs: np.ndarray
    """The variance of each rung."""
    gaps: np.ndarray
    """The variance of the extrapolated light runs less each rung."""
    calming: float
    """The factor by which twice the steps change the variance of a difference between rungs."""
    boost: float
    """The variance of the heavy run over that of its rung."""
    biases: dict[str, tuple[float, float]]
    """By source, the clear part and the part that is noise."""


def _outlook(now: Assessment) -> _Outlook:
    rungs = np.array([variance_of(rung) for rung in now.runs.ladder])
    gaps = np.array([variance_of(now.column.values - rung) for rung in now.runs.ladder])
    boost = variance_of(now.heavy + now.runs.ladder[now.design.anchor]) / max(
        rungs[now.design.anchor], 1e-300
    )
    biases = {}
    for source, bias in now.biases.items():
        clear = float(bias.clear[-1].max())
        biases[source.name] = (clear, float(bias.bound[-1].max()) - clear)
    changes = [variance_of(fine - coarse) for fine, coarse in itertools.pairwise(now.runs.ladder[:5])]
    calming = np.clip((changes[0] / max(changes[-1], 1e-300)) ** (1 / (len(changes) - 1)), 0.5, 1.0)
    return _Outlook(now.design, variance_of(now.column.values), rungs, gaps, calming, boost, biases)


def _with_twice_the_steps(outlook: _Outlook, pace: float, any_anchor: bool) -> _Outlook:
    """The bias falls at the column's pace, and differences between runs get quieter as they have so far."""
    (clear, noise), top, calming = outlook.biases["steps"], outlook.rungs[0], outlook.calming
    return _Outlook(
        design=outlook.design.with_more_steps(keeping_heavy=any_anchor),
        variance=top + (outlook.variance - top) * calming,
        rungs=np.append(top, outlook.rungs),
        gaps=np.append(outlook.gaps[0] * calming, outlook.gaps + outlook.gaps[0] * calming / 2),
        calming=calming,
        boost=outlook.boost,
        biases=outlook.biases | {"steps": (clear / pace, noise * calming)},
    )


def _options(design: Design, anchors: int, most: int, with_heavy: bool) -> tuple[np.ndarray, ...]:
    """All anchors, with all light and heavy counts from the present ones up."""
    counts = design.light * 2.0 ** np.arange(max(1, (max(most, design.heavy) // design.light).bit_length()))
    anchor, light, heavy = (part.ravel() for part in np.meshgrid(np.arange(anchors), counts, counts))
    plain = (heavy == light) & (anchor == 0)
    onward = (heavy > design.heavy) | ((heavy == design.heavy) & (plain | (anchor == design.anchor)))
    keep = onward & (plain | ((heavy >= 2 * light) & with_heavy))
    return anchor[keep], light[keep], heavy[keep]


def _growth(
    now: Assessment,
    outlook: _Outlook,
    target: float,
    anchor: np.ndarray,
    light: np.ndarray,
    heavy: np.ndarray,
) -> np.ndarray:
    """For each option, the factor in replicates that meets the target."""
    design, problem = outlook.design, now.runs.problem
    # More particles do nothing for the spread between common paths.
    rate = 0.0 if problem.equation.traits.common_noises else SAMPLERS[design.sampler].variance_rate
    light_share, heavy_share = design.light / light, design.heavy / heavy
    replaced = outlook.rungs[anchor] * outlook.boost * heavy_share**rate
    variance = np.where(heavy == light, outlook.variance, outlook.gaps[anchor]) * light_share**rate
    variance = now.caution**2 * (variance + (heavy > light) * replaced)
    variance += np.square(float(now.unseen.max()) * light_share ** min(rate, 1.0))
    clear, noisy = np.full(len(light), float(now.rounding.max())), np.zeros(len(light))
    for source, (seen, noise) in outlook.biases.items():
        shrink = light_share ** Particles.rate(problem) if source == "particles" else 1.0
        clear += seen * shrink
        noisy += noise * np.minimum(shrink, light_share ** (rate / 2))
    # With u = 1/√growth, the squared error is variance u² + (clear + noisy u)².
    room = np.maximum(target**2 - clear**2, 0)
    inverse = (np.sqrt((clear * noisy) ** 2 + (variance + noisy**2) * room) + clear * noisy) / room
    return np.where(room > 0, np.maximum(inverse**2, 1), np.inf)


def _cheapest(
    now: Assessment, outlook: _Outlook, target: float, executor: Executor, any_anchor: bool
) -> Forecast:
    design, problem = outlook.design, executor.problem
    pairs = problem.pairs(design.ladder[0].plan)
    with_heavy = (
        not pairs and not problem.equation.traits.common_noises and SAMPLERS[design.sampler].keeps_identity
    )
    anchors = min(len(outlook.rungs), len(design.ladder)) if any_anchor and len(design.shares) == 1 else 1
    anchor, light, heavy = _options(design, anchors, most_particles(problem), with_heavy)
    more = _growth(now, outlook, target, anchor, light, heavy)
    light_cost = sum(map(executor.job_cost, light_jobs(problem, design))) * (light / design.light) ** (
        1 + pairs
    )
    heavy_cost = executor.job_cost(design.heavy_job) * 2.0 ** (design.anchor - anchor) * heavy / design.heavy
    kept_heavy = (heavy == design.heavy) & (anchor == design.anchor)
    cost = light_cost * (more - (light == design.light))
    cost = design.replicates * (cost + np.where(heavy > light, heavy_cost * (more - kept_heavy), 0))
    cost += (light == design.light) * executor.cost_of(jobs_of(problem, design), design.replicates)
    # Each larger class of cloud needs its own compiled program.
    compiling = sum(work * (heavy > max(size, design.heavy)) for size, work in _COMPILATIONS.items())
    best = int(np.argmin(cost + compiling))
    if not np.isfinite(cost[best]):
        return Forecast(design, math.inf)
    sizes = {
        "anchor": anchor,
        "light": light,
        "heavy": heavy,
        "replicates": np.ceil(design.replicates * more),
    }
    return Forecast(
        design.replace(**{name: int(size[best]) for name, size in sizes.items()}), float(cost[best])
    )


def forecast(now: Assessment, target: float, executor: Executor, *, any_anchor: bool) -> Forecast:
    """The least further cost, with these steps or twice as many, given that the present runs are paid for."""
    outlooks = [_outlook(now)]
    if now.design.steps < MOST_STEPS:
        outlooks.append(_with_twice_the_steps(outlooks[0], now.column.pace, any_anchor))
    return min((_cheapest(now, one, target, executor, any_anchor) for one in outlooks), key=lambda f: f.cost)


def towards(problem: ParticleProblem, design: Design, goal: Design) -> Design:
    """The next stage. A distant goal rests on rough figures, so part of the way is run first."""
    if goal.steps > design.steps:
        return design.with_more_steps(keeping_heavy=goal.anchor > 0)
    growth = goal.heavy * goal.replicates / (design.heavy * design.replicates)
    if (goal.light, goal.heavy) == (design.light, design.heavy):
        # More replicates waste nothing, so they go at most half of a long way before another look.
        replicates = min(goal.replicates, max(goal.replicates // 2, design.replicates * 3 // 2))
        replicates = min(max(replicates, design.replicates * 5 // 4), design.replicates * _LEAP_AND_LOOK)
        if problem.equation.traits.common_noises and replicates > GROUPS:
            # Each group's common paths are Sobol points, which are most even in powers of two.
            replicates = max(power_of_two(replicates), 2 * power_of_two(design.replicates / 1.4))
        return design.replace(replicates=replicates + replicates % 2)
    heavy = goal.heavy
    if growth > _LARGEST_LEAP:
        heavy = min(heavy, design.heavy * min(power_of_two(growth / _LEAP_AND_LOOK), _LARGEST_LEAP))
    light = max(design.light, goal.light * heavy // goal.heavy)
    heavy = max(heavy, light)
    return design.replace(light=light, heavy=heavy, anchor=goal.anchor if heavy > light else 0)
