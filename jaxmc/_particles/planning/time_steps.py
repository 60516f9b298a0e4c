"""Steps that resolve the coefficients: even ones if few enough do, or else short ones where they are needed.

Two things are looked at. What all particles feel at the same time, through t or a clock in the state, is
scanned densely. What each meets on its own way is sampled along the steps of a pilot.
"""

import itertools

import numpy as np

from jaxmc._jax.tracing.values import float_type
from jaxmc._model.coefficients import can_hide_structure
from jaxmc._particles.design import Design
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.running.pilot import BINS, SNAPSHOTS, Pilot
from jaxmc._particles.running.residuals import scanned_rates
from jaxmc._problem import policy
from jaxmc._problem.plan import subdivided
from jaxmc._problem.questions import Times
from jaxmc._problem.time_mesh import Profile

_PROBES = np.arange(0, SNAPSHOTS + 1, 2)
"""The snapshots from which a scan takes a particle each."""


def widths_of(clouds: np.ndarray) -> np.ndarray:
    """For each component, the largest width of clouds that are given by time, particle and component."""
    clouds = np.nan_to_num(clouds.astype(float), posinf=0, neginf=0)
    ordered, count = np.sort(clouds, 1), clouds.shape[1]
    low, middle, high = (ordered[:, round(share * (count - 1))] for share in (0.16, 0.5, 0.84))
    spread = np.where(high > low, (high - low) / 2, (clouds - middle[:, None]).std(1)).max(0)
    return spread + policy.MOTION_AS_WIDTH * np.ptp(middle, axis=0)


def _units(seen: Pilot) -> np.ndarray:
    """The widths. A component that has not moved takes one so small that any move counts."""
    widths, least = widths_of(np.asarray(seen.clouds)), np.finfo(float_type()).tiny ** 0.25
    return np.where(widths > 0, widths, least)


def _clock_rates(seen: Pilot) -> np.ndarray:
    """The speed of each component that all particles share and that moves evenly; 0 for the others."""
    clouds = np.nan_to_num(seen.clouds.astype(float))
    travel = clouds[-1, 0] - clouds[0, 0]
    even = clouds[0, 0] + np.linspace(0, 1, len(clouds))[:, None, None] * travel
    slack = 8 * np.finfo(float_type()).eps * np.abs(clouds).max((0, 1))
    return np.where((np.abs(clouds - even) <= slack).all((0, 1)), travel / max(float(seen.t), 1e-300), 0)


def profile_of(pilots: Pilots, seen: Pilot, times: np.ndarray) -> Profile | None:
    """The coefficients, scanned from these times, at some states of a pilot with even steps.

    It is None if they read neither t nor a clock.
    """
    speeds, problem = _clock_rates(seen), pilots.problem
    if not (problem.equation.traits.uses_time or speeds.any()):
        return None
    states, start = seen.clouds[_PROBES, _PROBES].T[None], seen.clouds[0, 0].astype(float)

    def at(times: np.ndarray) -> np.ndarray:
        clocks = start + times[:, None].astype(float) * speeds
        # The scan's clocks are a little slow. So a step that begins at one of its jumps is surely past it.
        clocks -= 4 * np.finfo(float_type()).eps * np.abs(clocks) * np.sign(speeds)
        return np.where(speeds[:, None] != 0, clocks[:, :, None], states)

    fields = [one[..., _PROBES] for one in seen.fields]
    return Profile.scanned(scanned_rates(problem, _units(seen), at, fields), times)


def _sampled(pilots: Pilots, design: Design, widths: np.ndarray, attempt: int) -> tuple[np.ndarray, Pilot]:
    """What each of at most `BINS` runs of steps misses: large moves, and any shift that particles share."""
    seen = pilots.compiled(knot_times(pilots, design), design.steps, attempt, widths)
    assert seen.residuals is not None
    large, mean, variance = (part[: min(design.steps, BINS)].astype(float) for part in seen.residuals)
    shared = np.square(mean) > policy.significance(mean.size) ** 2 * variance
    return large + np.abs(mean * shared).max(1), seen


def knot_times(pilots: Pilots, design: Design) -> np.ndarray:
    """The times on which the steps of all the design's runs end."""
    if design.knots is None:
        return pilots.problem.question.knots(design.horizon).astype(float)
    return (design.horizon * np.array(design.knots)).astype(float_type()).astype(float)


def through(pilots: Pilots, design: Design, points: np.ndarray) -> Design:
    """The design with steps that end on these times, and on those of the question."""
    times = np.union1d(pilots.problem.question.knots(design.horizon), points.astype(float_type()))
    knots = Times(times.astype(float)).nodes
    return design.on_knots((knots / knots[-1]).tolist())


def _following(profile: Profile, at_random: bool, pilots: Pilots, design: Design, target: float) -> Design:
    """The design with about the fewest steps that leave `target` of the profile unresolved."""

    def unresolved(design: Design) -> tuple[np.ndarray, np.ndarray]:
        ends = subdivided(knot_times(pilots, design), design.steps).astype(float_type()).astype(float)
        return profile.unresolved(ends, at_random), ends

    even, uneven = design, design
    points = np.array([0.0, design.horizon]) if design.knots is None else knot_times(pilots, design)
    may_cut = not pilots.problem.question.needs_even_steps
    while (missed := unresolved(even)[0].sum()) > target and even.steps < policy.MOST_STEPS:
        even = even.with_more_steps()
        while may_cut and uneven.steps < even.steps:
            parts, ends = unresolved(uneven)
            if uneven is not design and parts.sum() <= target:
                return uneven.replace(unresolved=parts.sum())
            by_interval = np.bincount(np.searchsorted(points, ends[:-1], "right") - 1, parts, len(points) - 1)
            worst = np.flatnonzero(by_interval >= by_interval.max() / 4)
            cut = np.union1d(points, [profile.break_point(*points[i : i + 2]) for i in worst])
            may_cut, points = len(points) < len(cut) <= policy.MOST_INTERVALS // 4, cut
            uneven = through(pilots, design, points)
        if may_cut and uneven.steps == even.steps and (parts := unresolved(uneven)[0]).sum() <= target:
            return uneven.replace(unresolved=parts.sum())
    return even.replace(unresolved=missed)


def resolved(design: Design, pilots: Pilots, target: float) -> Design:
    """The design with steps that miss at most `target` of the coefficients, in widths of the law, if any do.

    What they do miss is its `unresolved`.
    """
    design = design.replace(unresolved=0.0, examined_until=design.horizon, aimed_at=target)
    if not can_hide_structure(pilots.problem.equation):
        return design
    seen = pilots.even(design.horizon)
    times = np.linspace(0, design.horizon, policy.FIRST_SCANNED + 1)
    if (profile := profile_of(pilots, seen, times)) is not None:
        clocked = bool(_clock_rates(seen).any())
        design = _following(profile, not clocked, pilots, design, target / 2)
        # A clock must keep time to a rounding or two, for its jumps to fall on the knots.
        compensated = design.compensated or (clocked and design.knots is not None)
        design = design.replace(unresolved=design.unresolved + profile.rounding, compensated=compensated)
    scanned, coarse, points = design.unresolved, design, knot_times(pilots, design)
    for attempt in itertools.count(1):
        parts, seen = _sampled(pilots, design, _units(seen), attempt)
        if parts.sum() > target / 2 and attempt == 1:
            # The first widths came from steps that may have missed what spreads the law.
            continue
        if parts.sum() <= target / 2 or design.steps >= policy.MOST_STEPS or scanned > policy.UNRESOLVED:
            break
        ends = subdivided(knot_times(pilots, design), len(parts))
        worst = np.flatnonzero(parts >= parts.max() / 8)
        cut = np.union1d(points, np.linspace(ends[worst], ends[worst + 1], 5).astype(float_type()))
        if (
            pilots.problem.question.needs_even_steps
            or len(worst) > len(parts) // 4
            or len(cut) == len(points)
        ):
            coarse, design = coarse.with_more_steps(), design.with_more_steps()
        else:
            design, points = through(pilots, coarse, cut), cut
    pilots.use_knots(design.knots)
    return design.replace(unresolved=scanned + float(parts.sum()))
