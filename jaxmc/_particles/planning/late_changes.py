"""Whether a coefficient that reads the time, or a clock in the state, does something new after a run ends."""

import numpy as np

from jaxmc._particles.accuracy.course import rounding
from jaxmc._particles.design import Design
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.time_steps import profile_of
from jaxmc._problem import policy

_IN_A_QUARTER, _IN_AN_OCTAVE = 256, 32
"""The times from which the scan starts: in each of the run's last quarters, and in each doubling after."""


def first_change(design: Design, pilots: Pilots) -> float | None:
    """The first time at which a coefficient leaves what the run's second half leads one to expect.

    It is expected to stay in the range that it had there, as a periodic forcing does. That range is widened
    by what a decaying trend could add, since the burn-in's bias accounts for such a trend.
    """
    horizon, octaves = design.horizon, policy.MOST_DOUBLINGS
    times = np.append(
        np.linspace(horizon / 2, horizon, 2 * _IN_A_QUARTER, endpoint=False),
        horizon * np.logspace(0, octaves, octaves * _IN_AN_OCTAVE + 1, base=2),
    )
    if (profile := profile_of(pilots, pilots.even(design.first_horizon), times)) is None:
        return None
    later = profile.times > horizon
    own = profile.values[~later]
    even = own[np.searchsorted(profile.times, times[: 2 * _IN_A_QUARTER]).clip(0, len(own) - 1)]
    third, fourth = (np.median(part, 0) for part in np.split(even, 2))
    # An oscillation's two quarters differ by chance, and that is no trend.
    monotone = np.abs(np.diff(own, axis=0)).sum(0) <= 2 * np.ptp(own, axis=0)
    margin = policy.FURTHER_TREND * monotone * np.abs(fourth - third) + np.ptp(own, axis=0) / 8
    margin += rounding(own[:, None])
    new = (profile.values > own.max(0) + margin) | (profile.values < own.min(0) - margin)
    changed = profile.times[later & new.any(1)]
    return float(changed[0]) if len(changed) else None
