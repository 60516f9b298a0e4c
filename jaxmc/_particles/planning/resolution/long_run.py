"""Signs that a run has not reached the stationary state, whatever its answer seems to do.

The state is judged by `probes.Watched`: the mean of each component, then their spreads, then the mean field.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxmc._model.events.jumps import Jumps
from jaxmc._model.events.walls import Absorb
from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.accuracy.course import Course, Gap
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design
from jaxmc._particles.planning import twins
from jaxmc._particles.planning.late_changes import first_change
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Check, Finding
from jaxmc._particles.planning.time_scale import lengthened
from jaxmc._particles.scheme.disturbance import REACH
from jaxmc._particles.scheme.steps import noise_reads_state
from jaxmc._problem import policy
from jaxmc._problem.questions import Stationary, window


def _in_the_long_run(check: Callable[[Runs, Pilots], Finding | None]) -> Check:
    """Apply a check only to a stationary question, and only once any Picard iteration has converged."""

    @functools.wraps(check)
    def guarded(now: Assessment, pilots: Pilots) -> Finding | None:
        iterating = any(
            math.isinf(one.precedence) and size > 1 for one, size in now.significant_biases.items()
        )
        return (
            check(now.runs, pilots)
            if isinstance(now.runs.problem.question, Stationary) and not iterating
            else None
        )

    return guarded


def _components(runs: Runs) -> int:
    return math.prod(runs.problem.equation.traits.state)


def _of_components(entries: np.ndarray, count: int) -> np.ndarray:
    """The components whose mean or spread is among these watched entries."""
    return entries[:count] | entries[count : 2 * count]


def _name(runs: Runs, entry: int) -> str:
    """The name of a watched entry, for a message."""
    count = _components(runs)
    part = "x" if count == 1 else f"x[{entry % count}]"
    return "the mean field" if entry >= 2 * count else f"the {('mean', 'spread')[entry // count]} of {part}"


def _is_felt(runs: Runs, pilots: Pilots, components: np.ndarray, *, everyone: bool = False) -> bool:
    """Whether the answer may depend on how far these components go on to move.

    It does not for an angle that is never wrapped, or for particles that have escaped for good. If no
    particle has yet changed the answer, the place where one would may be very far away.
    """
    flat = (np.ptp(runs.tallies[runs.design.hierarchy[0]].final.values, axis=0) == 0).any()
    for power in range(everyone, everyone + (policy.LEAPS if flat else 1)):
        leap = twins.leap(runs, pilots, components * float(REACH) ** power)._replace(everyone=everyone)
        gaps = twins.gaps(runs, leap)
        if gaps is None or (gaps[0].size + gaps[0].scatter > policy.FELT * runs.allowed[-1]).any():
            return True
    return False


def _drifts(course: Course, entry: int, name: str, runs: Runs, pilots: Pilots) -> Finding:
    """The finding that an entry has not settled, with a run up to four times as long as its remedy."""
    when = f"still at t = {runs.design.horizon:.3g}"
    how = f"drifts, by {course.speed[entry]:.2g} per unit of time" if course.remaining[entry] else "wanders"
    symptom = f"{name} {how}, {when}"
    return Finding(symptom, lengthened(runs.design, pilots, 2))


def _moving(runs: Runs) -> np.ndarray:
    """The watched entries that have more than a small share of their own range still to go."""
    course, count = Course(runs, of_state=True), _components(runs)
    path = course.paths.mean(1)
    ranges = np.ptp(path, axis=0)
    ranges[: 2 * count] += np.tile(path[-1, count : 2 * count], 2)
    moving = course.remaining > policy.STILL_TO_GO * ranges
    if runs.problem.randomness.is_random:
        # Each system's mean can wander off while their average stays. A random walk spreads fourfold here.
        late, early = (window(course.paths, halvings).std(1).mean(0)[:count] for halvings in (0, 4))
        moving[:count] |= late > 2 * early + policy.STILL_TO_GO * ranges[:count]
    return moving


def _is_small(gap: Gap) -> np.ndarray:
    return gap.size <= policy.FORGOTTEN * gap.peak


def _fades(gap: Gap) -> np.ndarray:
    return gap.decay > policy.RELAXATIONS / 2


def _slow(gap: Gap) -> np.ndarray:
    """The entries in which a disturbance neither stays as it is nor dies out within the run."""
    forgotten = _is_small(gap) & (gap.decay > policy.SLOWEST_FORGETTING)
    return gap.changes & (gap.decay < policy.RELAXATIONS) & ~forgotten


def _slow_decays(runs: Runs, gaps: tuple[Gap, Gap], moving: np.ndarray) -> np.ndarray:
    """The values of λT for the modes in which a perturbation of the start grows, or decays too slowly.

    A component that still moves is exempt, unless the gap in its mean shrinks, which shows a restoring force.
    """
    (answer, state), count = gaps, _components(runs)
    free = np.full(len(moving), moving.any())
    free[: 2 * count] = np.tile(_of_components(moving, count), 2)
    free[:count] &= state.decay[:count] < 0
    # The answer's gap also changes as its slope does, so the state's tells the rate better.
    slow = _slow(state) & ~free
    return state.decay[slow] if slow.any() else answer.decay[_slow(answer)]


def _lingers(runs: Runs, gaps: tuple[Gap, Gap], moving: np.ndarray) -> bool:
    """Whether the answer keeps a perturbation, at an unknown rate, that no conserved quantity explains."""
    (answer, state), count = gaps, _components(runs)
    settled = np.tile(~_of_components(moving, count), 2)
    conserved = (~_is_small(state) & ~state.is_vague & ~state.changes)[: 2 * count] & settled
    lasts = ~_is_small(answer) & answer.is_vague & (answer.decay < policy.RELAXATIONS)
    return bool(lasts.any() and not conserved.any())


def _too_short(design: Design, pilots: Pilots, decay: float) -> Finding:
    """The finding for a slow mode with this λT. The search is extended if it can then outlast the mode."""
    doublings = round(math.log2(policy.FIRST_RELAXATIONS / abs(decay)))
    if decay > 0 and design.steps << doublings <= 2 * policy.MOST_STEPS:
        design = design.replace(patience=policy.MOST_STEPS)
    how = "grows at the rate" if decay < 0 else "dies out only at the rate"
    return Finding(
        f"a small change of the start {how} {abs(decay) / design.horizon:.2g} at t = {design.horizon:.3g}",
        lengthened(design, pilots, min(max(doublings, 2), 3)),
    )


@_in_the_long_run
def coefficient_changes_later(runs: Runs, pilots: Pilots) -> Finding | None:
    """A coefficient changes after the run ends. The remedy is a run with that change in its first quarter."""
    if (when := first_change(runs.design, pilots)) is None:
        return None
    doublings = math.ceil(math.log2(4 * when / runs.design.horizon))
    # A change that is far off is an event, where one that is always near is a drift with no end.
    patience = policy.MOST_STEPS if doublings > 3 else runs.design.patience
    longer = runs.design.longer(doublings).replace(patience=patience)
    return Finding(
        f"a coefficient changes at t = {when:.3g}, after the run's end at {runs.design.horizon:.3g}",
        None if longer.is_too_long else longer,
    )


@_in_the_long_run
def answer_drifts(runs: Runs, pilots: Pilots) -> Finding | None:
    """The answer has a trend that does not slow down enough to have a limit."""
    course = Course(runs)
    endless = np.isinf(course.remaining)
    return _drifts(course, int(endless.argmax()), "the answer", runs, pilots) if endless.any() else None


@_in_the_long_run
def state_is_unsettled(runs: Runs, pilots: Pilots) -> Finding | None:
    """The state still moves, or a nudge to its start grows or dies out slowly; and the answer feels that.

    A nudge that stays as it is shows a conserved quantity or a free phase, which is no fault.
    """
    design, moving, nudge = runs.design, _moving(runs), twins.nudge(runs, pilots)
    gaps = twins.gaps(runs, nudge) if nudge else None
    if gaps and len(decays := _slow_decays(runs, gaps, moving)):
        return _too_short(design, pilots, float(decays.min() if decays.min() < -1 else np.median(decays)))
    if gaps and _lingers(runs, gaps, moving):
        symptom = f"a small change of the start lasts to t = {design.horizon:.3g}, and noise hides its rate"
        return Finding(symptom, lengthened(design, pilots, 2))
    components = _of_components(moving, _components(runs))
    if not moving.any() or (components.any() and not _is_felt(runs, pilots, components)):
        return None
    entry = int(moving.argmax())
    return _drifts(Course(runs, of_state=True), entry, _name(runs, entry), runs, pilots)


def _has_additive_noise(runs: Runs) -> bool:
    """Whether some noise is additive. Unlike noise that can vanish, it takes a particle anywhere in time."""
    equation = runs.problem.equation
    own = equation.diffusion is not None and not noise_reads_state(equation)
    return own or (equation.common_diffusion is not None and not equation.common_diffusion.reads("x"))


@_in_the_long_run
def mass_is_not_yet_absorbed(runs: Runs, pilots: Pilots) -> Finding | None:
    """The fate of the particles that are still free could change the answer, however few they are."""
    walls = (one for one in runs.problem.equation.events if isinstance(one, Absorb))
    walled = np.isin(np.arange(_components(runs)), [index for one in walls for index, _ in one.guards()])
    if not (walled.any() and _has_additive_noise(runs) and _is_felt(runs, pilots, walled, everyone=True)):
        return None
    return Finding(
        f"the answer depends on particles that are not absorbed by t = {runs.design.horizon:.3g}",
        lengthened(runs.design, pilots, 2),
    )


@_in_the_long_run
def particles_stay_trapped(runs: Runs, pilots: Pilots) -> Finding | None:
    """Particles that were forced to jump, or given stronger noise, do not return: the law is metastable."""
    count, heat = _components(runs), (policy.HEAT - 1) * _has_additive_noise(runs)
    if not (heat or any(isinstance(one, Jumps) for one in runs.problem.equation.events)):
        return None
    # One run in which the gap closes is enough to pass. In the longest, a gap that is decaying passes too.
    for halvings in (*range(runs.design.doublings, 0, -2), 0):
        if (gaps := twins.gaps(runs, twins.shaking(runs, halvings, heat), 4, halvings)) is None:
            return None
        answer, state = (~_is_small(one) if halvings else (one.size > 0) & ~_fades(one) for one in gaps)
        # A few particles that stay away widen the law. Under common noise a whole system can stay away.
        elsewhere = state[0 if runs.problem.randomness.is_random else count : 2 * count].any()
        felt = policy.FELT * runs.allowed[-1]
        scattered = runs.problem.randomness.is_random and (gaps[0].scatter > felt).any()
        if not (scattered or (elsewhere and (answer & (gaps[0].size > felt)).any())):
            return None
    return Finding(
        "particles that are given stronger noise or more jumps for a while have not come back by t = "
        f"{runs.design.horizon:.3g}, so escapes too rare to see would change the answer",
        lengthened(runs.design, pilots, 2),
    )
