"""The cheapest particles and replicates that would bring an assessment within a target."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc._solver.assessment import Assessment
from jaxmc._solver.design import Design, Job, power_of_two
from jaxmc._solver.extrapolation import Measured
from jaxmc._solver.problem import Problem

_VARIANCE_RATE = {"random": 1.0, "sobol": 1.35}
"""Variance is expected to fall as N^-rate. Where Sobol points do better, the next stage sees it."""
_MORE = 2.0 ** np.arange(0, 40, 0.125)
"""The growths in replicates that are tried."""
_LARGEST_LEAP = 32
_LEAP_AND_LOOK = 8
_USUAL_PARTICLES = 2**16
_MOST_PARTICLES = 2**22
_MOST_WORDS = 2**26


class Forecast(NamedTuple):
    """The design that is expected to meet the target, and the cost of what it adds."""

    design: Design
    cost: float


def most_particles(problem: Problem) -> int:
    """The most particles in one replicate. It is the same on every machine, so the answer is too."""
    words = 3 * math.prod(problem.traits.state) + 12 * problem.traits.noises
    return max(1024, min(_MOST_PARTICLES, 1 << (_MOST_WORDS // words).bit_length() - 1))


def _worst(samples: np.ndarray) -> float:
    return float(Measured.of(samples[-1]).noise.max()) ** 2


def _options(now: Assessment, anchors: int, most: int, pairs: bool) -> tuple[np.ndarray, ...]:
    """All anchors, with all light and heavy counts from the present ones up."""
    counts = now.design.light * 2.0 ** np.arange(max(1, (most // now.design.light).bit_length()))
    anchor, light, heavy = (part.ravel() for part in np.meshgrid(np.arange(anchors), counts, counts))
    plain = (heavy == light) & (anchor == 0)
    onward = (heavy > now.design.heavy) | (
        (heavy == now.design.heavy) & (plain | (anchor == now.design.anchor))
    )
    keep = onward & (plain | ((heavy >= 2 * light) & (not pairs)))
    return anchor[keep], light[keep], heavy[keep]


def _predicted_error(now: Assessment, anchor: np.ndarray, light: np.ndarray, heavy: np.ndarray) -> np.ndarray:
    """By option and by growth in replicates."""
    design, rate = now.design, _VARIANCE_RATE[now.design.sampler]
    more_light = light / design.light
    rungs = np.array([_worst(rung) for rung in now.ladder[: anchor.max() + 1]])
    gaps = np.array([_worst(now.column - rung) for rung in now.ladder[: anchor.max() + 1]])
    boosted = _worst(now.heavy + now.ladder[design.anchor]) / rungs[design.anchor].clip(1e-300)
    variance = np.where(
        heavy == light,
        _worst(now.column) / more_light**rate,
        rungs[anchor] * boosted * (design.heavy / heavy) ** rate + gaps[anchor] / more_light**rate,
    )
    unseen = float(now.unseen.max()) * design.heavy / heavy
    clear, noisy = np.full(len(light), float(now.rounding.max())), np.zeros(len(light))
    for source, bias in now.biases.items():
        seen, whole = float(bias.clear[-1].max()), float(bias.bound[-1].max())
        shrink = 1 / more_light if source == "particles" else 1.0
        clear += seen * shrink
        noisy += (whole - seen) * np.minimum(shrink, more_light ** (-rate / 2))
    sampling = now.caution**2 * variance[:, None] / _MORE + np.square(unseen[:, None] / _MORE)
    return np.sqrt(sampling + np.square(clear[:, None] + noisy[:, None] / np.sqrt(_MORE)))


def forecast(
    now: Assessment, target: float, problem: Problem, job_cost: Callable[[Job], float], *, any_anchor: bool
) -> Forecast:
    """Search the options for the least further cost, given that the present runs are paid for."""
    design, pairs = now.design, problem.pairs(now.design.ladder[0].plan)
    anchors = len(now.ladder) if any_anchor and len(design.shares) == 1 else 1
    anchor, light, heavy = _options(now, anchors, most_particles(problem), pairs)
    meets = _predicted_error(now, anchor, light, heavy) <= target
    more = np.where(meets.any(1), _MORE[meets.argmax(1)], np.inf)
    power = 2 if pairs else 1
    light_cost = sum(map(job_cost, design.light_jobs)) * (light / design.light) ** power
    heavy_cost = job_cost(design.heavy_job) * 2.0 ** (design.anchor - anchor) * heavy / design.heavy
    kept_heavy = (heavy == design.heavy) & (anchor == design.anchor)
    cost = light_cost * (more - (light == design.light)) + (heavy > light) * heavy_cost * (more - kept_heavy)
    cost *= design.replicates
    # A larger cloud needs its own compiled program, and falls out of the cache.
    penalty = np.where(heavy > max(_USUAL_PARTICLES, design.heavy), 1.5 * cost + 2.0**30, cost)
    best = int(np.argmin(penalty))
    if not np.isfinite(cost[best]):
        return Forecast(design, math.inf)
    replicates = math.ceil(design.replicates * more[best])
    chosen = design.replace(
        anchor=int(anchor[best]), light=int(light[best]), heavy=int(heavy[best]), replicates=replicates
    )
    return Forecast(chosen, float(cost[best]))


def towards(design: Design, goal: Design) -> Design:
    """The next stage. A distant goal rests on rough figures, so part of the way is run first."""
    growth = goal.heavy * goal.replicates / (design.heavy * design.replicates)
    if (goal.light, goal.heavy) == (design.light, design.heavy):
        # More replicates waste nothing, so they go at most half of a long way before another look.
        replicates = min(goal.replicates, max(goal.replicates // 2, design.replicates * 3 // 2))
        replicates = min(max(replicates, design.replicates * 9 // 8), design.replicates * _LEAP_AND_LOOK)
        return design.replace(replicates=replicates + replicates % 2)
    heavy = goal.heavy
    if growth > _LARGEST_LEAP:
        heavy = min(heavy, design.heavy * min(power_of_two(growth / _LEAP_AND_LOOK), _LARGEST_LEAP))
    light = max(design.light, goal.light * heavy // goal.heavy)
    heavy = max(heavy, light)
    return design.replace(light=light, heavy=heavy, anchor=goal.anchor if heavy > light else 0)
