"""The discretisation error of each column of Romberg's table, from a hierarchy of step sizes.

The bias of a scheme expands in powers of the step (Talay and Tubaro, 1990). A *ratio* is the factor by which
halving the step divides the bias, or the change between two levels: 2^order.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmc._model.equation import Equation
from jaxmc._problem import policy
from jaxmc._problem.measured import Measured
from jaxmc._problem.plan import HALF
from jaxmc._problem.questions import Paths
from jaxmc._problem.richardson import extrapolated

_TINY = 1e-300


class AssumedOrder(NamedTuple):
    """The weak order to expect from the smoothness of the coefficients, as ratios 2^order."""

    default: float = math.inf
    """The ratio to assume where noise hides the observed one."""
    limit: float = math.inf
    """An upper bound on the ratio, applied even if the runs show a larger one."""

    @classmethod
    def of(cls, equation: Equation) -> "AssumedOrder":
        """Assume order ½ for a rough diffusion, and 1 for other roughness, events or common noise.

        Where the diffusion is discontinuous, ½ is also the limit, since coarse runs can show a higher order.
        """
        inputs = ("x", "m") if any(one.pointwise for one in equation.interactions) else ("x",)
        noises = [one for one in (equation.diffusion, equation.common_diffusion) if one is not None]
        shared = equation.traits.common_noises
        # Common noise takes many particles to a wall at once, but within a step each touches independently.
        nonlinear = equation.statistic is not None or equation.interactions
        together = shared and any(one.loses for one in equation.events)
        if (nonlinear and together) or any(one.jumps(*inputs) for one in noises):
            return cls(math.sqrt(2), math.sqrt(2))
        if any(one.rough("x") for one in noises):
            return cls(math.sqrt(2))
        rough = equation.drift.rough(*inputs) or any(one.is_rough for one in equation.interactions)
        return cls(2.0) if rough or equation.events or shared else cls()

    @property
    def is_smooth(self) -> bool:
        return math.isinf(self.default)


class Column(NamedTuple):
    """The finest entry of a column of Romberg's table."""

    terms: float
    """How many terms of the bias it removes, as in `Plan.extrapolation`."""
    values: Paths
    bias: Measured
    ratio: float
    """The factor by which halving the step is expected to divide the bias."""


def observed_ratio(finer: Measured, coarser: Measured, rounding: float) -> tuple[float, float]:
    """A confidence interval for |coarser| / |finer|. It has no upper end if noise hides the finer change.

    Two independent errors of z/√2 standard errors each are as unlikely as one of z.
    """
    (size, noise), (before, before_noise) = finer.norms(), coarser.norms()
    room, before_room = (policy.SIGNIFICANT / math.sqrt(2) * one for one in (noise, before_noise))
    least, sure = (before - before_room) / (size + room + rounding + _TINY), size - room - rounding
    return least, (before + before_room) / sure if sure > 0 else math.inf


def _confirms(changes: Sequence[Measured], ratio: float, rounding: float) -> bool:
    """Whether the finest significant change is followed by one that is smaller by about this ratio."""
    for finer, coarser in itertools.pairwise(changes):
        (size, noise), (before, before_noise) = finer.norms(), coarser.norms()
        if before > policy.SIGNIFICANT * before_noise + rounding:
            return size - noise <= policy.ORDER_SLACK * before / ratio
        if size > policy.SIGNIFICANT * noise + rounding:
            break
    return False


def _earlier_ratio(changes: Sequence[Paths], full: float, slowest: float, rounding: float) -> float:
    """The ratio observed one level coarser, halved if the last change flips sign, as when terms cancel."""
    last, before, *older = map(Measured.of, changes[:3])
    ratio = float(np.clip(observed_ratio(before, older[0], rounding)[1], slowest, full)) if older else full
    stands_out = observed_ratio(last, before, rounding)[1] < 4 * full
    turns = np.vdot(changes[0][-1].mean(0), changes[1][-1].mean(0)) < 0
    return max(slowest, ratio / 2) if stands_out and turns else ratio


def _column(
    levels: Sequence[Paths], terms: float, order: int, assumed: AssumedOrder, rounding: float
) -> tuple[Column, bool]:
    """The finest entry of a column whose bias should have this order, and whether the runs confirm that.

    The bias is the sum of all further changes, if they go on shrinking by the ratio ρ: Δ / (ρ - 1). The last
    change Δ may be small by chance, so it counts as no less than the earlier ones predict.
    """
    changes = [fine - coarse for fine, coarse in itertools.pairwise(levels)]
    measured = last, before, *_ = list(map(Measured.of, changes))
    full = 2.0**order
    earlier = _earlier_ratio(changes, full, min(2.0, assumed.default), rounding)
    confirmed = full <= policy.ORDER_SLACK * earlier and _confirms(measured, full, rounding)
    earlier = min(earlier, assumed.limit)

    # A column is reached only if the one before showed its full order, which speaks against order ½.
    default = max(assumed.default, 2.0) if terms else assumed.default
    least, most = observed_ratio(last, before, rounding)
    observed = min(max(default, least), most)
    ratio = max(min(observed, earlier, policy.LARGEST_RATIO[order]), policy.SMALLEST_RATIO)

    change = np.maximum(last.size, before.size / earlier)
    # The plain runs are used when no order shows through the noise, and then the noise may hide bias.
    bias = Measured(change if terms else np.hypot(change, last.noise), last.noise).times(1 / (ratio - 1))
    return Column(terms, levels[0], bias, full if assumed.is_smooth else ratio), confirmed


def columns(hierarchy: Sequence[Paths], order: int, assumed: AssumedOrder, rounding: float) -> list[Column]:
    """Each column that the observed order supports, for a scheme of this order.

    The runs are by time, sample and entry, finest first. A column is supported if the changes in the one
    before are significant and shrink at about its full order, or faster. Where the noise jumps, a column
    without the term of order ½ joins them.
    """
    found = []
    for terms in range(min(len(hierarchy) - 2, max(policy.LARGEST_RATIO) + 1 - order)):
        levels = extrapolated(hierarchy[: terms + 4], terms, order)
        column, confirmed = _column(levels, terms, order + terms, assumed, rounding)
        found.append(column)
        if not confirmed:
            break
    changes = [Measured.of(fine - coarse) for fine, coarse in itertools.pairwise(hierarchy)]
    if assumed.limit < 2 and len(hierarchy) > 3 and _confirms(changes, policy.HALF_ORDER_RATIO, rounding):
        rest = AssumedOrder(2.0, policy.RATIO_AFTER_HALF)
        found.append(_column(extrapolated(hierarchy[:5], HALF), HALF, 1, rest, rounding)[0])
    return found
