"""Signs, in the two finest runs, that steps are too coarse although the values at the horizon agree."""

import numpy as np

from jaxmc._solver.extrapolation import Measured
from jaxmc._solver.tally import Tally

_STATES_APART = 0.45
_RARE = 0.02
_SHIFT_IN_A_TAIL = 0.02
"""A tail of probability 1e-4 changes by a third when the law's spread changes by this share."""
_SHIFT_IN_A_PATH = 0.025


def states_part(fine: Tally, coarse: Tally) -> bool:
    """Whether the runs end far apart on the same noise. A bounded observable can hide unstable steps."""
    states, others = (tally.glance.states.astype(float) for tally in (fine, coarse))
    spread = np.median(np.abs(states - np.median(states, 0)), 0)
    return not (np.median(np.abs(states - others), 0) <= _STATES_APART * spread).all()


def tail_moves(fine: Tally, coarse: Tally) -> bool:
    """Whether the observable is a rare event, and the law still moves with the step.

    Coarse steps can make the event so much rarer that no run sees it.
    """
    states, others, values = fine.glance.states, coarse.glance.states, fine.glance.values
    if not ((fine.glance.jump > 0) & ((values != np.median(values, 0)).mean(0) <= _RARE)).any():
        return False
    shift = np.abs(states.std(0) - others.std(0)) + np.abs((states - others).mean(0)) / 4
    return bool(((shift > _SHIFT_IN_A_TAIL * states.std(0)) & (np.ptp(states, axis=0) > 0)).any())


def path_moves(fine: Tally, coarse: Tally, tol: float) -> bool:
    """Whether the expectation at earlier times still moves much with the step.

    If it decays at the wrong rate, all runs can end near zero, with changes that are lost in the
    noise and have not yet begun to shrink. Early values of a distribution function are not judged.
    """
    path, other = fine.paths(), coarse.paths()
    if path.shape[-1] != len(fine.glance.jump):
        return False
    change = Measured.of(path[:: (len(path) - 1) // (len(other) - 1)] - other)
    extent = np.ptp(path.mean(1), axis=0)
    return bool((change.size - 4 * change.noise > np.maximum(_SHIFT_IN_A_PATH * extent, 3 * tol)).any())
