"""The time-step bias of each column of Romberg's table, from a ladder of complete runs."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmc._model.equation import Equation
from jaxmc._problem.measured import Measured
from jaxmc._problem.plan import HALF
from jaxmc._problem.questions import Paths
from jaxmc._problem.richardson import extrapolated

_FASTEST_DECAY = {1: 2.0, 2: 3.0, 3: 4.0, 4: 4.0}
"""By order, the most that a halving of the step is trusted to divide the bias by."""
_SLOWEST_DECAY = 1.03
_ORDER_SLACK = 1.3


class AssumedOrder(NamedTuple):
    """By how much a halving of the step is taken to divide the bias, as far as the equation's form tells."""

    unseen: float = math.inf
    """Where the runs cannot tell."""
    most: float = math.inf
    """Whatever they seem to show."""

    @classmethod
    def of(cls, equation: Equation) -> "AssumedOrder":
        """A jump in the noise leaves order ½, which coarse runs can hide. A root or a kink in it may."""
        inputs = ("x", "m") if any(one.pointwise for one in equation.interactions) else ("x",)
        noises = [one for one in (equation.diffusion, equation.common_diffusion) if one is not None]
        # Within a step each particle touches a wall by its own luck, though common noise takes many at once.
        nonlinear = equation.statistic is not None or equation.interactions
        together = equation.traits.common_noises and any(one.loses for one in equation.events)
        if (nonlinear and together) or any(one.jumps(*inputs) for one in noises):
            return cls(math.sqrt(2), math.sqrt(2))
        if any(one.rough("x") for one in noises):
            return cls(math.sqrt(2))
        rough = equation.drift.rough(*inputs) or any(one.is_rough for one in equation.interactions)
        return cls(2.0) if rough or equation.events or equation.traits.common_noises else cls()

    @property
    def is_smooth(self) -> bool:
        return math.isinf(self.unseen)


_AFTER_HALF = AssumedOrder(2.0, 1.7)
"""What is left without the term of order ½ depends on where the steps fall against the jump."""


class Column(NamedTuple):
    """The finest entry of a column."""

    terms: float
    """How many terms of the bias it removes, as in `Plan.extrapolation`."""
    values: Paths
    bias: Measured
    pace: float
    """What twice the steps are expected to divide the bias by."""


def ratios(later: Measured, earlier: Measured, rounding: float = 0.0) -> tuple[float, float]:
    """By how much a change shrank, at least and at most. One that is lost in the noise sets no most."""
    (size, noise), (before, before_noise) = later.norms(), earlier.norms()
    least = (before - 2 * before_noise) / (size + 2 * noise + rounding + 1e-300)
    sure = size - 2 * noise - rounding
    return least, (before + 2 * before_noise) / sure if sure > 0 else np.inf


def _shrinks(changes: Sequence[Measured], full: float, rounding: float) -> bool:
    """Whether the finest change that is clear of the noise is followed by one `full` times smaller."""
    for later, earlier in itertools.pairwise(changes):
        (size, noise), (before, before_noise) = later.norms(), earlier.norms()
        if before > 3 * before_noise + rounding:
            return size - noise <= _ORDER_SLACK * before / full
        if size > 3 * noise + rounding:
            break
    return False


def _remaining(
    column: Sequence[Paths], order: int, plain: bool, trust: AssumedOrder, rounding: float
) -> tuple[Measured, float, bool]:
    """The bias of a column's finest entry, its pace, and whether the changes shrink at the full order.

    The bias is the sum of all further changes, if they go on shrinking by a ratio ρ: Δ / (ρ - 1).
    A change can be small because two terms cancel. So Δ counts as no less than the change before it
    would give at the pace seen until then, and a change of sign is trusted for first order only.
    """
    changes = [fine - coarse for fine, coarse in itertools.pairwise(column)]
    measured = last, before, *older = list(map(Measured.of, changes))
    full, slow = 2.0**order, min(2.0, trust.unseen)
    pace = min(max(ratios(before, older[0], rounding)[1], slow), full) if older else full
    least, most = ratios(last, before, rounding)
    if most < 4 * full and np.vdot(changes[0][-1].mean(0), changes[1][-1].mean(0)) < 0:
        pace = max(slow, pace / 2)
    on_pace = full <= _ORDER_SLACK * pace and _shrinks(measured, full, rounding)
    # A column is reached only if the one before showed its full order, which speaks against order ½.
    pace, unseen = min(pace, trust.most), trust.unseen if plain else max(trust.unseen, 2.0)
    decay = min(max(most, _SLOWEST_DECAY), pace, _FASTEST_DECAY[order], max(least, unseen))
    change = np.maximum(last.size, before.size / pace)
    # The plain runs are used when no order shows through the noise, and then the noise may hide bias.
    bias = Measured(np.hypot(change, last.noise) if plain else change, last.noise).times(1 / (decay - 1))
    return bias, full if trust.is_smooth else decay, on_pace


def columns(ladder: Sequence[Paths], order: int, trust: AssumedOrder, rounding: float) -> list[Column]:
    """Each column that the measured order supports, for a scheme of this order.

    The runs are by time, group and entry, finest first. A column is supported if the changes in the one
    before stand out from the noise and shrink at about its full order, or faster. Where the noise
    jumps, a column without the term of order ½ joins them.
    """
    found = []
    for terms in range(min(len(ladder) - 2, len(_FASTEST_DECAY) + 1 - order)):
        column = extrapolated(ladder[: terms + 4], terms, order)
        bias, pace, supports_next = _remaining(column, order + terms, not terms, trust, rounding)
        found.append(Column(terms, column[0], bias, pace))
        if not supports_next:
            break
    changes = [Measured.of(fine - coarse) for fine, coarse in itertools.pairwise(ladder)]
    if trust.most < 2 and len(ladder) > 3 and _shrinks(changes, _ORDER_SLACK * 1.25, rounding):
        column = extrapolated(ladder[:5], HALF)
        found.append(Column(HALF, column[0], *_remaining(column, 1, False, _AFTER_HALF, rounding)[:2]))
    return found
