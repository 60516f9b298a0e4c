"""Points along an axis, spaced as a law and an equation need them."""

import dataclasses
import itertools

import numpy as np

_SAME = 1e-12
"""Two places are one if they differ by less than this share of their size."""


@dataclasses.dataclass
class Landmarks:
    """What is known of the equation along one axis, whatever the law does."""

    breaks: list[float] = dataclasses.field(default_factory=list)
    """Places that must be nodes: where something jumps, bends, starts or is asked for."""
    details: list[tuple[float, float]] = dataclasses.field(default_factory=list)
    """Places of smooth but narrow features, each with the spacing that it needs."""

    def add_detail(self, place: float, size: float) -> bool:
        """Add it unless a known one is as fine and near enough to serve, and say whether it was added."""
        if new := all(known + abs(place - where) > 1.5 * size for where, known in self.details):
            self.details.append((float(place), float(size)))
        return new

    def is_new(self, place: float, blur: float) -> bool:
        """Whether a place is further than `blur` from every break."""
        return bool(np.all(np.abs(np.subtract(self.breaks, place)) > max(blur, _SAME * abs(place))))

    def add_break(self, place: float, blur: float = 0.0) -> bool:
        """Add it if it is new, and say whether it was."""
        if new := self.is_new(place, blur):
            self.breaks.append(float(place))
        return new


def spaced(old: np.ndarray, wanted: np.ndarray, marks: Landmarks, growth: float) -> np.ndarray:
    """New points over the range of the old, with about `wanted[i]` intervals in the i-th old one.

    They include the breaks, and the spacing changes by at most `growth` times the distance.
    """
    low, high = old[0], old[-1]
    inner = [one for one in marks.breaks if min(one - low, high - one) > _SAME * abs(one)]
    fixed = np.unique([low, *inner, high])
    gaps = np.diff(fixed)
    spots, limits = np.reshape([one for one in marks.details if low <= one[0] <= high], (-1, 2)).T
    spots, limits = np.append(spots, [fixed[:-1], fixed[1:]]), np.append(limits, [gaps, gaps])
    # The spacing is needed at points that crowd towards each place where it may be small.
    knots, sizes = np.union1d(old, spots), np.diff(old) / np.maximum(wanted, 1e-3)
    depth = np.log2(np.diff(knots).max() / min(sizes.min(), limits.min())).clip(1, 60)
    shares = 0.5 ** np.arange(1, depth + 2)
    spans = np.diff(knots)[:, None] * shares
    x = np.union1d(knots, [knots[:-1, None] + spans, knots[1:, None] - spans])
    size = np.minimum(
        *(sizes[(np.searchsorted(old, x, side) - 1).clip(0, len(sizes) - 1)] for side in ("left", "right"))
    )
    np.minimum.at(size, np.searchsorted(x, spots), limits)
    # Intervals must survive ten halvings before rounding merges their ends.
    least = np.maximum(1e-11 * np.abs(x), size.min())
    rising = np.minimum.accumulate(size - growth * x) + growth * x
    falling = np.minimum.accumulate((size + growth * x)[::-1])[::-1] - growth * x
    size = np.maximum(np.minimum(rising, falling), least)
    count = np.append(0, np.cumsum(2 * np.diff(x) / (size[1:] + size[:-1])))
    pieces = [fixed[:1]]
    for (first, last), end in zip(itertools.pairwise(np.interp(fixed, x, count)), fixed[1:], strict=True):
        within = np.linspace(first, last, max(round(last - first), 1) + 1)[1:-1]
        pieces += [np.interp(within, count, x), end[None]]
    return np.unique(np.concatenate(pieces))
