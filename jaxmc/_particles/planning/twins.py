"""Pairs of runs on the same noise, one of them perturbed, which reveal slow modes and metastable states."""

import numpy as np

from jaxmc._particles.accuracy.course import Gap
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Job
from jaxmc._particles.methods.layout import first_block
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.scheme.disturbance import Disturbance
from jaxmc._problem import policy

_GOLDEN = (5**0.5 - 1) / 2


def gaps(
    runs: Runs, disturbance: Disturbance, fineness: int = 2, halvings: int = 0
) -> tuple[Gap, Gap] | None:
    """The perturbed run's distance from its twin, in the answer and the state; None if one is not finite.

    The twins have `fineness` times the fewest steps, few particles, and a horizon halved this many times. So
    they are the same for many designs, and run only once.
    """
    design = runs.design
    count = first_block(design.hierarchy[0].plan)
    count = min(design.base, max(count, runs.problem.meshed * policy.FEWEST_ON_A_MESH))
    steps = fineness * max(design.fewest_steps >> halvings, runs.problem.question.fewest_steps)
    job = Job(design.plan(count).replace(steps=steps), design.horizon / 2**halvings)
    twin, disturbed = runs.aside(job), runs.aside(job._replace(disturbance=disturbance))
    if not (twin.finite and disturbed.finite):
        return None
    return Gap.of(disturbed.paths(), twin.paths()), Gap.of(disturbed.watched(), twin.watched())


def _first_clouds(runs: Runs, pilots: Pilots) -> np.ndarray:
    return np.asarray(pilots.stable(runs.design.first_horizon)[0].clouds, float)


def nudge(runs: Runs, pilots: Pilots) -> Disturbance | None:
    """A small shift and stretch of the start, if any component moves continuously. A count must stay whole.

    The components get different shares, so that no symmetry between them hides a mode.
    """
    clouds = _first_clouds(runs, pilots)
    moves = (np.diff(clouds[:3], axis=0) != 0).all(0).mean(0) > 0.5
    continuous = moves & (clouds != clouds.round()).any((0, 1))
    shares = policy.NUDGE * continuous * (1 - np.arange(len(moves)) * _GOLDEN % 1 / 2)
    widths = np.abs(clouds - np.median(clouds, (0, 1))).mean((0, 1))
    shift, stretch, anchor = map(tuple, (shares * widths, shares, np.median(clouds[0], 0)))
    return (
        Disturbance(everyone=True, shift=shift, stretch=stretch, anchor=anchor) if continuous.any() else None
    )


def leap(runs: Runs, pilots: Pilots, stretch: np.ndarray) -> Disturbance:
    """A perturbation at T/4 that moves some particles on by multiples of `stretch` × their displacement."""
    start = np.quantile(_first_clouds(runs, pilots)[0], 0.5, 0, method="lower")
    when = runs.design.horizon / 4
    return Disturbance(when, when, stretch=tuple(stretch), anchor=tuple(start))


def shaking(runs: Runs, halvings: int, heat: float) -> Disturbance:
    """An early perturbation that forces some particles to jump, and raises their noise by `heat`."""
    when = runs.design.horizon / 2**halvings / 8
    return Disturbance(when, when + runs.design.first_horizon / 4, hurry=True, heat=heat)
