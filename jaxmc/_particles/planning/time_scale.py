"""How long to run in search of a stationary state. The unit of time comes from the model alone."""

import numpy as np

from jaxmc._particles.design import Design
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.running.pilot import SNAPSHOTS, Pilot
from jaxmc._problem import policy

_STRIDE, _BISECTIONS = 4, 8
"""The search for a time scale goes four octaves at a time, and then finds it to 1%."""
_OCTAVES = 48
"""It stays within this many octaves of 1. Beyond, the square of a distance may leave the range of float32."""


def _rate(seen: Pilot, quantile: float = policy.STIFFNESS_QUANTILE) -> float:
    """λT, for the drift's rate of change or the rate of jumps λ. It is infinite if the pilot failed."""
    if seen.faults.any():
        return np.inf
    stiffnesses = np.nan_to_num(seen.stiffnesses, posinf=1e30)
    return SNAPSHOTS * float(np.quantile(stiffnesses, quantile))


def _moves(clouds: np.ndarray) -> np.ndarray:
    """The mean squared moves between snapshots, by time and component, over twice the variance of them all.

    They are 0 for a component in which few particles move by more than rounding.
    """
    least, clouds = policy.ROUNDINGS_IN_A_TREND * np.spacing(np.abs(clouds).max(0)), clouds.astype(float)
    active = (np.ptp(clouds, axis=0) > least).mean(0) >= 1 - policy.STIFFNESS_QUANTILE
    return active * np.square(np.diff(clouds, axis=0)).mean(1) / np.maximum(2 * clouds.var((0, 1)), 1e-300)


def _is_stirred(clouds: np.ndarray) -> bool:
    """Whether particles cross their cloud again and again, as they do once walls or a drift confine them."""
    return bool((_moves(clouds).mean(0) * SNAPSHOTS > policy.STIRRED).any())


def _comes_to_rest(clouds: np.ndarray) -> bool:
    """Whether most of the particles that moved have stopped, as they do at an absorbing wall."""
    moved, moves = (clouds[-1] != clouds[0]).any(1), (clouds[-1] != clouds[SNAPSHOTS // 2]).any(1)
    return bool(_moves(clouds).any() and moves.sum() < moved.sum() / 2)


def _outruns_the_drift(seen: Pilot) -> bool:
    """Whether λ decorrelates along a path within one step, as for strong noise in a weak periodic drift."""
    rates = np.nan_to_num(seen.stiffnesses, posinf=0)
    unrelated = _moves(rates[..., None]).mean() > policy.UNRELATED
    return bool(unrelated and np.median(np.abs(np.diff(rates, axis=0))) > np.median(rates) / 4)


def relaxation_time(pilots: Pilots) -> float:
    """A first guess at the model's shortest time scale. The checks of the long run find the longest."""
    scale = _free_time(pilots)
    outrun = _outruns_the_drift(pilots.program(policy.STIRRED * scale, SNAPSHOTS, 0))
    return scale * policy.STIRRED / SNAPSHOTS if outrun else scale


def _free_time(pilots: Pilots) -> float:
    """The shortest time after which the motion is no longer free, that is, a constant drift plus noise.

    That is 1/λ; or a share of the time by which the cloud is stirred or has come to rest. Motion that
    is free for all time has no time scale, so 1 serves as well as any other.
    """

    def is_past(octave: float) -> bool:
        if _rate(pilots.program(2.0**octave, SNAPSHOTS, 0)) >= 1:
            return True
        clouds = np.asarray(pilots.program(policy.STIRRED * 2.0**octave, SNAPSHOTS, 0).clouds)
        return _is_stirred(clouds) or _comes_to_rest(clouds)

    stride = -_STRIDE if is_past(0) else _STRIDE
    for octave in range(stride, stride * _OCTAVES // _STRIDE, stride):
        if is_past(octave) == (stride > 0):
            before, past = sorted([float(octave - stride), float(octave)])
            for _ in range(_BISECTIONS):
                middle = (before + past) / 2
                before, past = (before, middle) if is_past(middle) else (middle, past)
            return 2.0**past
    return 1.0


def _is_free(pilots: Pilots, horizon: float) -> bool:
    """Whether only a steady drift, noise and absorption have acted on any particle, even at first."""
    seen = pilots.program(horizon, SNAPSHOTS, 0)
    return _rate(seen, 1.0) < 1 and not _is_stirred(np.asarray(seen.clouds)[SNAPSHOTS // 2 :])


def lengthened(design: Design, pilots: Pilots, doublings: int) -> Design | None:
    """The design with its horizon doubled up to this many times; or None if it is the longest already.

    The steps keep their length. But motion that is still free looks the same on a longer scale, so it keeps
    their number.
    """
    if not doublings or design.doublings >= policy.MOST_DOUBLINGS:
        return None
    longer = design.longer(doublings)
    if not design.jitter and all(_is_free(pilots, one.horizon) for one in (design, longer)):
        return longer.replace(steps=design.steps, fewest_steps=design.fewest_steps)
    if longer.is_too_long:
        return lengthened(design, pilots, doublings - 1)
    return longer.replace(compensated=longer.compensated or longer.steps >= policy.STEPS_THAT_ROUND)
