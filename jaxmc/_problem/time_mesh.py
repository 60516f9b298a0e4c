"""How the coefficients depend on time, and where the steps must therefore end.

A step resolves a coefficient g if a cubic in time describes it there. The rest is the *residual*.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from jaxmc._jax.tracing.values import float_type
from jaxmc._problem import policy

Numbers = TypeVar("Numbers", Array, np.ndarray)
Rates = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps times to the coefficients, by time and entry, and their regime (`_model/coefficients.py`)."""

_PARTS = 16
"""Each pass of a scan cuts a suspect cell into this many."""


def cubic_weights(shares: Numbers) -> Numbers:
    """Lagrange's weights at these places, along a new first axis, for the nodes 0, ⅓, ⅔ and 1."""
    a, b, c, d = (3 * shares - node for node in range(4))
    return shares.__array_namespace__().stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])


def saturated(moves: Numbers) -> Numbers:
    """The error that comparing step sizes cannot show, from residuals that move particles by these widths.

    A small move at random changes expectations by its square. That is of the order of the step, so the levels
    show it. A large one is rare instead, and its effect stays the same however the step is halved.
    """
    xp = moves.__array_namespace__()
    return xp.where(moves > policy.SMALL_MOVE, moves * xp.minimum(moves, 1), 0)


@dataclasses.dataclass(frozen=True)
class Profile:
    """The coefficients at increasing times. Each value holds until the next time."""

    times: np.ndarray
    values: np.ndarray
    regimes: np.ndarray

    @classmethod
    def scanned(cls, rates: Rates, times: np.ndarray) -> "Profile":
        """Sample the coefficients at these times, and adaptively where they switch regime or change fast.

        A switch is followed down to neighbouring numbers of the working precision, so no pulse is too narrow.
        """
        times = np.unique(times.astype(float_type()))
        (values, regimes), near_zero = rates(times), times[1] / _PARTS**2
        while len(times) < policy.MOST_SCANNED:
            widths = np.diff(times)
            moves = np.abs(np.diff(values, axis=0)).max(1) * widths
            suspect = (regimes[1:] != regimes[:-1]) | (moves > policy.SCANNED_MOVE)
            cells = np.flatnonzero(suspect & (widths > np.spacing(np.maximum(times[:-1], near_zero))))
            cells = cells[np.argsort(-moves[cells], kind="stable")][: policy.MOST_SCANNED // _PARTS // 4]
            inner = times[cells, None] + widths[cells, None] * (np.arange(1, _PARTS) / _PARTS)
            if not len(new := np.setdiff1d(inner.astype(times.dtype), times)):
                break
            order = np.argsort(np.concatenate([times, new]))
            both = zip((times, values, regimes), (new, *rates(new)), strict=True)
            times, values, regimes = (np.concatenate(pair)[order] for pair in both)
        return cls(times.astype(float), values.astype(float), regimes)

    @property
    def rounding(self) -> float:
        """The error in the law, in its widths, from rounding the times of jumps to the working precision."""
        spacing = np.spacing(self.times[:-1].astype(float_type()))
        jumps = np.abs(np.diff(self.values, axis=0)).max(1) * (np.diff(self.times) <= spacing)
        return float(np.linalg.norm(jumps * spacing)) / 2

    @property
    def switches(self) -> np.ndarray:
        """The first time of each new regime. Of several within rounding, it is that of the largest jump."""
        times, jumps = self.times[1:], np.abs(np.diff(self.values, axis=0)).max(1)
        blur = _PARTS**2 * np.finfo(float_type()).eps * self.times[-1]
        found = np.flatnonzero((np.diff(self.regimes) != 0) & (times > blur) & (times < times[-1] - blur))
        runs = np.split(
            found,
            1
            + np.flatnonzero(
                np.diff(times[found]) > _PARTS * np.spacing(times[found[1:]].astype(float_type()))
            ),
        )
        return np.array([times[run[::-1][jumps[run[::-1]].argmax()]] for run in runs if len(run)])

    def _at(self, times: np.ndarray) -> np.ndarray:
        below = np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.times) - 2)
        share = ((times - self.times[below]) / np.diff(self.times)[below])[..., None]
        return (1 - share) * self.values[below] + share * self.values[below + 1]

    def unresolved(self, ends: np.ndarray, at_random: bool) -> np.ndarray:
        """For steps with these ends, what each leaves unresolved, in widths of the law.

        If the coefficients are read at random times, the residual does no harm on average.
        """
        times = self.times[:-1]
        step = np.searchsorted(ends, times, "right").clip(1, len(ends) - 1) - 1
        # The last node is the last number before the step's end, where the next regime may begin.
        first, last = ends[:-1], np.nextafter(ends[1:].astype(float_type()), float_type().type(0))
        nodes = self._at(first + (last - first) * np.linspace(0, 1, 4)[:, None])
        weights = cubic_weights(np.clip((times - first[step]) / np.maximum(last - first, 1e-300)[step], 0, 1))
        residuals = np.abs(self.values[:-1] - np.einsum("nt,nte->te", weights, nodes[:, step])).max(1)
        lengths = np.maximum(np.diff(ends)[step], 1e-300)
        moves, shares = lengths * residuals, np.minimum(np.diff(self.times) / lengths, 1)
        return np.bincount(step, shares * (saturated(moves) if at_random else moves), len(ends) - 1)

    def break_point(self, start: float, end: float) -> float:
        """The time at which to split an interval: where ∫g is furthest from its chord, as it is at a jump.

        This is Ramer, Douglas and Peucker's rule for simplifying a curve.
        """
        low, high = np.searchsorted(self.times, [start, end])
        times, widths = self.times[low:high], np.diff(self.times[low : high + 1])[:, None]
        if len(widths) < 2:
            return (start + end) / 2
        values = self.values[low : low + len(widths)]
        excess = np.cumsum(widths * (values - (widths * values).sum(0) / widths.sum()), 0)
        return float(times[1 + np.abs(excess[:-1]).max(1).argmax()])
