"""Finding what the equation does between the nodes: jumps, kinks, roots and narrow pulses.

Runs on a hierarchy of meshes agree on whatever all of them miss. So the functions themselves are sampled
densely, and each interval on which one is not close to a polynomial is searched for the cause. A pulse
that is narrower still has a switch, such as a comparison, so the intervals around each switch are tried too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmc._density.spacing import Landmarks
from jaxmc._problem.time_mesh import Profile

SAMPLES = 257
"""In each interval."""
_DEGREE = 8
"""Of the polynomial, which passes through the points that three halvings of the interval give."""
_SMOOTH = 1e-5
"""A function is resolved if it is within this share of its variation from the polynomial."""
_NEGLIGIBLE = 1e-10
"""Or if the gap, times the interval's weight, is below this share of the function's weighted size."""
_ZOOM = 32
_MOST_ZOOMS = 9
"""32⁹ is 4e13, so a break is then known to about the rounding of its interval."""
_SCALES = 2.0 ** -np.array([7, 14, 21, 28])
"""Of the intervals around a switch. Each is two samples of the one before."""
_ROUNDING = 1e3 * np.finfo(float).eps
_SHARES = np.linspace(0, 1, SAMPLES)

Sampler = Callable[[np.ndarray, Float[np.ndarray, "windows samples"]], Float[np.ndarray, "windows samples k"]]
"""From the numbers of some windows, and places in each, to the functions there. See `stepping.profiles`."""


class Windows(NamedTuple):
    """Intervals along an axis. Several may cover the same places, at different times or states."""

    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray
    """How much each matters, in any unit."""
    twins: np.ndarray
    """For each, another window over the same places."""


@functools.cache
def _misfit() -> np.ndarray:
    """From the values at the polynomial's points, to those of the polynomial at all the samples."""
    basis = np.polynomial.chebyshev.chebvander(2 * _SHARES - 1, _DEGREE)
    return basis @ np.linalg.inv(basis[:: (SAMPLES - 1) // _DEGREE])


def _gaps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By window and function: the gap from the polynomial if it is not resolved, or else 0; and the size."""
    values = np.ascontiguousarray(values.swapaxes(1, 2))
    gap = np.abs(values - values[..., :: (SAMPLES - 1) // _DEGREE] @ _misfit().T).max(-1)
    least, most = values.min(-1), values.max(-1)
    size = np.maximum(-least, most)
    gap = np.where(gap > _SMOOTH * (most - least) + _ROUNDING * size, gap, 0)
    if not np.isfinite(size).all():
        # The edge of a function's domain is a break, whatever its values are.
        gap[np.isfinite(values).any(-1) & ~np.isfinite(size)] = np.inf
    return gap, np.nan_to_num(size, posinf=0.0)


def _worst(values: Float[np.ndarray, "windows samples"]) -> np.ndarray:
    """The sample at which each row bends most, or at which it ceases to be finite."""
    finite = np.isfinite(values)
    bends = np.abs(np.diff(np.where(finite.all(1, keepdims=True), values, finite), 2))
    return bends.argmax(1) + 1


def _places(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return low[:, None] + (high - low)[:, None] * _SHARES


def _break_in(sample: Sampler, window: np.ndarray, low: float, high: float) -> float:
    """Of 0 and the two ends, the one that is defined and has the least noise: there mass may come to rest."""
    places = np.array([0.0] * bool(low <= 0 <= high) + [low, high])
    values = sample(window, places[None])[0]
    return float(places[np.lexsort([values[:, 1], np.isnan(values[:, :2]).any(1)])[0]])


def _follow(
    sample: Sampler,
    window: np.ndarray,
    twin: np.ndarray,
    column: int,
    low: float,
    high: float,
    marks: Landmarks,
) -> bool:
    """Zoom in on what an interval does not resolve, and mark it. Return whether it is new.

    A smooth feature is resolved after a zoom or two. A break looks the same at every scale. It is marked
    only if the twin window has it too: one that moves cannot be kept on a node, and is averaged over instead.
    """
    width = high - low
    for zoom in range(_MOST_ZOOMS + 1):
        places = _places(np.array([low]), np.array([high]))
        values = sample(window, places)[..., column, None]
        gap, size = (float(one[0, 0]) for one in _gaps(values))
        # A kink's gap shrinks with the window, so it is lost in rounding before it is ever resolved.
        faded = np.ptp(values) < _ROUNDING / _SMOOTH * size and zoom > 2
        if not gap and not faded:
            return marks.add_detail((low + high) / 2, min(width / 2, 4 * (high - low)))
        if not gap or high - low < 4 * np.spacing(max(abs(low), abs(high))):
            break
        worst, reach = _worst(values[..., 0])[0], (SAMPLES - 1) // (2 * _ZOOM)
        low, high = places[0, np.clip([worst - reach, worst + reach], 0, SAMPLES - 1)]
    place, blur = _break_in(sample, window, low, high), max(2 * (high - low), 1e-6 * width)
    around = sample(twin, _places(np.array([place - blur]), np.array([place + 2 * blur])))[..., column, None]
    return bool(_gaps(around)[0][0, 0]) and marks.add_break(place, blur)


def switches(regimes: Callable[[np.ndarray], np.ndarray], places: np.ndarray) -> np.ndarray:
    """The places just past which the regime changes, found by a scan that starts from those given."""
    # The scan is made for positive times.
    shift = max(0.0, -2 * places[0])

    def scanned(shifted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values carry the regime out of the scan, but are far too small to be followed themselves."""
        found = regimes(shifted - shift)
        return 1e-200 * found[:, None], found

    profile = Profile.scanned(scanned, places + shift)
    return profile.times[:-1][np.diff(profile.values[:, 0]) != 0] - shift


def _around(windows: Windows, first: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ever shorter intervals about each place: the number of its window from `first` on, and their ends."""
    low, high = windows.low[first:], windows.high[first:]
    own = np.repeat(np.searchsorted(high, places).clip(max=len(high) - 1), len(_SCALES))
    centres, reach = np.repeat(places, len(_SCALES)), (high - low)[own] * np.tile(_SCALES, len(places))
    return first + own, np.maximum(centres - reach, low[0]), np.minimum(centres + 0.7 * reach, high[-1])


def search(sample: Sampler, windows: Windows, first: int, marks: Landmarks) -> bool:
    """Add to `marks` what the windows do not resolve, and return whether there was anything new.

    The windows from `first` on cover the axis once, and switches are looked for under the middle one.
    """
    middle = first + np.searchsorted(windows.weights[first:].cumsum(), windows.weights[first:].sum() / 2)
    starts = _places(windows.low[first:], windows.high[first:])[:, ::16].ravel()
    places = switches(lambda at: sample(middle[None], at[None])[0, :, -1], starts)
    places = places[[marks.is_new(one, 1e-13 * abs(starts[0])) for one in places]]
    whole = (np.arange(len(windows.low)), windows.low, windows.high)
    own, low, high = map(np.concatenate, zip(whole, _around(windows, first, places), strict=True))
    weights = (windows.weights[own] * (high - low) / (windows.high - windows.low)[own])[:, None]
    margin = np.maximum(1e-9 * (high - low), 1e-14 * np.maximum(np.abs(low), np.abs(high)))
    low, high = low + margin, high - margin
    with np.errstate(all="ignore"):
        gaps, sizes = _gaps(sample(own, _places(low, high))[..., :-1])
        harm = np.nan_to_num(gaps * weights / ((weights * sizes).sum(0) + 1e-300))
        harm[np.isinf(gaps) & (weights > 0)] = np.inf
        found, searched = False, set()
        for flat in np.argsort(-harm, axis=None)[: (harm > _NEGLIGIBLE).sum()]:
            i, column = np.unravel_index(flat, harm.shape)
            if (low[i], column) not in searched:
                searched.add((low[i], column))
                found |= _follow(
                    sample, own[[i]], windows.twins[own[[i]]], int(column), low[i], high[i], marks
                )
    return found
