"""Steps that resolve the coefficients: even ones if few enough do, or else short ones where they are needed.

Their dependence on t, or on a *clock* (a component that all particles share and that moves at constant
speed), is scanned densely. Their dependence on the rest of the state is sampled along the steps of a pilot.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxmc._jax.tracing.function import functions_in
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
_WITH_EXTREMES = 4
"""It also takes the lowest and the highest particle in so many components."""


def widths_of(clouds: np.ndarray) -> np.ndarray:
    """For each component, the largest width of clouds that are given by time, particle and component."""
    clouds = np.nan_to_num(clouds.astype(float), posinf=0, neginf=0)
    ordered, count = np.sort(clouds, 1), clouds.shape[1]
    low, middle, high = (ordered[:, round(share * (count - 1))] for share in (0.16, 0.5, 0.84))
    spread = np.where(high > low, (high - low) / 2, (clouds - middle[:, None]).std(1)).max(0)
    return spread + policy.MOTION_AS_WIDTH * np.ptp(middle, axis=0)


def _units(seen: Pilot) -> np.ndarray:
    """The law's width in each component. A width of 0 is replaced by one so small that any move counts."""
    widths, least = widths_of(np.asarray(seen.clouds)), np.finfo(float_type()).tiny ** 0.25
    return np.where(widths > 0, widths, least)


def _clock_rates(seen: Pilot) -> np.ndarray:
    """The speed of each component that all particles share and that moves evenly; 0 for the others."""
    clouds = np.nan_to_num(seen.clouds.astype(float))
    travel = clouds[-1, 0] - clouds[0, 0]
    even = clouds[0, 0] + np.linspace(0, 1, len(clouds))[:, None, None] * travel
    slack = 8 * np.finfo(float_type()).eps * np.abs(clouds).max((0, 1))
    return np.where((np.abs(clouds - even) <= slack).all((0, 1)), travel / max(float(seen.t), 1e-300), 0)


def _scanned(
    pilots: Pilots,
    seen: Pilot,
    times: np.ndarray,
    course: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> Profile:
    """The coefficients of some of a pilot's particles: its outermost at the end, and one at each time."""
    last = np.asarray(seen.clouds[-1])
    outermost = np.concatenate([last.argmin(0)[:_WITH_EXTREMES], last.argmax(0)[:_WITH_EXTREMES]])
    snapshots = np.append(np.full(len(outermost), SNAPSHOTS), _PROBES)
    states = np.asarray(seen.clouds)[snapshots, np.append(outermost, _PROBES)].T
    fields = [one[..., snapshots] for one in seen.fields]
    return Profile.scanned(scanned_rates(pilots.problem, _units(seen), states, fields, course), times)


def profile_of(pilots: Pilots, seen: Pilot, times: np.ndarray) -> Profile | None:
    """The coefficients, scanned from these times, at some states of a pilot with even steps.

    It is None if they read neither t nor a clock.
    """
    speeds, start = _clock_rates(seen), seen.clouds[0, 0].astype(float)
    if not (pilots.problem.equation.traits.uses_time or speeds.any()):
        return None

    def course(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        clocks = start + times[:, None].astype(float) * speeds
        # The scan's clocks are a little slow. So a step that begins at one of its jumps is surely past it.
        clocks -= 4 * np.finfo(float_type()).eps * np.abs(clocks) * np.sign(speeds)
        return times, np.where(speeds != 0, clocks, np.nan)

    return _scanned(pilots, seen, times, course)


def _profile_along_shared(pilots: Pilots, seen: Pilot, times: np.ndarray) -> Profile | None:
    """The coefficients along components that all particles share but that are no clocks, or else None.

    Their course is known only roughly. So this tells how narrow a feature is, but not where.
    """
    path = np.asarray(seen.clouds[:, 0], float)
    shared = (
        (np.ptp(seen.clouds, axis=1) == 0).all(0) & (np.ptp(path, axis=0) > 0) & (_clock_rates(seen) == 0)
    )

    def course(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        between = [np.interp(at, np.linspace(0, times[-1], len(path)), one) for one in path.T]
        return np.full_like(at, times[-1] / 2), np.where(shared, np.stack(between, 1), np.nan)

    return _scanned(pilots, seen, times, course) if shared.any() else None


def _sampled(pilots: Pilots, design: Design, widths: np.ndarray, attempt: int) -> tuple[np.ndarray, Pilot]:
    """What the design's steps miss in each of at most `BINS` bins, and the pilot that measured it."""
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


def _following(
    profile: Profile, pilots: Pilots, design: Design, target: float, *, at_random: bool, may_cut: bool
) -> Design:
    """The design with about the fewest steps that leave `target` of the profile unresolved."""

    def unresolved(design: Design) -> tuple[np.ndarray, np.ndarray]:
        ends = subdivided(knot_times(pilots, design), design.steps).astype(float_type()).astype(float)
        return profile.unresolved(ends, at_random), ends

    even, uneven = design, design
    points = np.array([0.0, design.horizon]) if design.knots is None else knot_times(pilots, design)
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
    return (even if missed <= policy.UNRESOLVED else design).replace(unresolved=missed)


def _after_scan(profile: Profile, clocked: bool, pilots: Pilots, design: Design, target: float) -> Design:
    """The design with steps that follow the coefficients' dependence on t and on clocks."""
    equation, may_cut = pilots.problem.equation, not pilots.problem.question.needs_even_steps
    switches, knots = profile.switches, knot_times(pilots, design)
    jumps = any(one.jumps(*"tx"[: 1 + clocked]) for one in functions_in(equation.replace(observable=None)))
    if may_cut and jumps and len(np.setdiff1d(switches, knots)) and len(switches) <= policy.FEW_SWITCHES:
        design = through(pilots, design, np.union1d(knots, switches))
    design = _following(profile, pilots, design, target, at_random=not clocked, may_cut=may_cut)
    # A clock must keep time to a rounding or two, for its jumps to fall on the knots.
    compensated = design.compensated or (clocked and design.knots is not None)
    return design.replace(unresolved=design.unresolved + profile.rounding, compensated=compensated)


def _after_sampling(pilots: Pilots, design: Design, seen: Pilot, target: float) -> Design:
    """The design with steps refined where a pilot's particles meet large residuals.

    Pilots are outside the budget, so one call refines only so far. An infinite `aimed_at` asks for another.
    """
    coarse, points, most = design, knot_times(pilots, design), max(policy.PATIENT_STEPS, 8 * design.steps)
    for attempt in itertools.count(1):
        parts, seen = _sampled(pilots, design, _units(seen), attempt)
        if parts.sum() <= target or design.steps >= policy.MOST_STEPS:
            break
        if attempt == 1:
            # The first widths came from steps that may have missed what spreads the law.
            continue
        if design.steps >= most:
            design = design.replace(aimed_at=math.inf)
            break
        ends = subdivided(knot_times(pilots, design), len(parts))
        worst = np.flatnonzero(parts >= parts.max() / 8)
        cut = np.union1d(points, np.linspace(ends[worst], ends[worst + 1], 5).astype(float_type()))
        is_local = len(worst) <= len(parts) // 4 and len(points) < len(cut) <= policy.MOST_INTERVALS // 4
        if is_local := is_local and not pilots.problem.question.needs_even_steps:
            # A few chance hits also look local, but another pilot would have them elsewhere.
            again = _sampled(pilots, design, _units(seen), -attempt)[0]
            is_local = again[worst].sum() > again.sum() / 2
        if is_local:
            design, points = through(pilots, coarse, cut), cut
        else:
            coarse, design = coarse.with_more_steps(), design.with_more_steps()
    return design.replace(unresolved=float(parts.sum()))


def resolved(design: Design, pilots: Pilots, target: float) -> Design:
    """The design with steps that miss at most `target` of the coefficients, in widths of the law.

    Its `unresolved` is what they do miss. If no number of steps would do, it keeps those that it has.
    """
    design = given = design.replace(unresolved=0.0, examined_until=design.horizon, aimed_at=target)
    if not can_hide_structure(pilots.problem.equation):
        return design
    seen, times = pilots.even(design.horizon), np.linspace(0, design.horizon, policy.FIRST_SCANNED + 1)
    if (profile := profile_of(pilots, seen, times)) is not None:
        design = _after_scan(profile, bool(_clock_rates(seen).any()), pilots, design, target / 3)
    missed = design.unresolved
    if (profile := _profile_along_shared(pilots, seen, times)) is not None:
        design = _following(profile, pilots, design, target / 3, at_random=True, may_cut=False)
        missed += design.unresolved
    if missed <= policy.UNRESOLVED:
        design = _after_sampling(pilots, design, seen, max(target - missed, target / 3))
        missed += design.unresolved
    if missed > policy.UNRESOLVED and design.aimed_at == target:
        design = given.replace(aimed_at=0.0)
    pilots.use_knots(design.knots)
    return design.replace(unresolved=missed)
