"""A distribution function from noisy values at nodes."""

import functools

import numpy as np
from scipy.interpolate import PchipInterpolator

from jaxmc._problem.taut_string import cell_densities


def _monotone(values: np.ndarray) -> np.ndarray:
    """The mean of the two monotone envelopes, which is no further from the truth than the values are."""
    values = np.clip(values, 0, 1)
    return (np.maximum.accumulate(values) + np.minimum.accumulate(values[::-1])[::-1]) / 2


class Curve:
    """A distribution function made of atoms and monotone cubic pieces, with no mass beyond what was seen.

    The values have the error `noise`, and need not be monotone. A repeated node marks a possible atom.
    """

    def __init__(self, nodes: np.ndarray, values: np.ndarray, noise: float) -> None:
        self.nodes, self.values, self.noise = nodes, values, noise
        # Less mass than this may be rounding, or belong to a coarse run alone.
        values, least = _monotone(values), np.clip(noise / 50, 1e-9 if nodes.dtype == float else 2e-6, 1e-3)
        jumps = np.where((np.diff(nodes) == 0) & (np.diff(values) > least), np.diff(values), 0)
        self.atoms, masses = nodes[1:][jumps > 0], jumps[jumps > 0]
        places, firsts = np.unique(nodes.astype(float), return_index=True)
        rest = np.maximum.accumulate(values - np.cumsum([0, *jumps]))[firsts]
        share = 1 - masses.sum()
        inside = (rest > least) & (rest < share - least)
        # A wall's atom is itself a place where mass was seen.
        inside |= np.isin(places, self.atoms) & inside.any()
        if inside.sum() < 3:
            # All of it is atoms, or else a spike that no node lies in.
            middle = np.clip(np.searchsorted(rest, share / 2), 1, len(rest) - 1)
            inside[middle - 1 : middle + 1] = True
        kept = slice(inside.argmax(), len(inside) - inside[::-1].argmax())
        self._places, rest = places[kept], rest[kept]
        self.outside = float(max(rest[0], share - rest[-1]))
        """The larger of the masses that were moved in from the two sides."""
        if len(masses) and rest[-1] - rest[0] <= least:
            share, masses = 0.0, masses / masses.sum()
        self.masses, self.share = masses, share
        self._rest = (rest - rest[0]) * (share / max(rest[-1] - rest[0], 1e-300))
        self._cdf = PchipInterpolator(self._places, self._rest)

    def roughness(self) -> tuple[float, float]:
        """The largest error of interpolation, judged by leaving out every other node, and its place."""
        places, rest = self._places, self._rest
        if len(places) < 3:
            return self.share / 2, float(places.mean())
        some = np.union1d(np.arange(0, len(places), 2), len(places) - 1)
        misses = np.abs(PchipInterpolator(places[some], rest[some])(places) - rest)
        return float(misses.max()) / 2, float(places[misses.argmax()])

    def cdf(self, x: np.ndarray) -> np.ndarray:
        # An atom at 0.1 stands at the nearest number of the working precision.
        with np.errstate(over="ignore"):
            passed = np.searchsorted(self.atoms, x.astype(self.atoms.dtype), "right")
        total = self._cdf(np.clip(x, *self._places[[0, -1]])) + np.cumsum([0, *self.masses])[passed]
        return np.where(total > 1 - 1e-12, 1.0, np.maximum(total, 0))

    @functools.cached_property
    def _density(self) -> PchipInterpolator:
        places = self._places
        heights = cell_densities(places, self._rest, self.noise + self.outside)
        centres, firsts = np.unique(
            [places[0], *(places[1:] + places[:-1]) / 2, places[-1]], return_index=True
        )
        heights = np.pad(heights, 1, "edge")[firsts]
        mass = PchipInterpolator(centres, heights).integrate(places[0], places[-1])
        return PchipInterpolator(centres, heights * self.share / max(mass, 1e-300))

    def density(self, x: np.ndarray) -> np.ndarray:
        inside = np.clip(x, *self._places[[0, -1]])
        return np.where(inside == x, np.maximum(self._density(inside), 0), 0.0)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        """The least x at which the curve reaches q, by bisection within a cell."""
        places, q = np.union1d(self._places, self.atoms), np.maximum(q, 1e-12)
        above = np.searchsorted(np.maximum.accumulate(self.cdf(places)), q).clip(max=len(places) - 1)
        low, high = places[np.maximum(above - 1, 0)], places[above]
        wanted = q - np.cumsum([0, *self.masses])[np.searchsorted(self.atoms, high)]
        for _ in range(50):
            middle = (low + high) / 2
            reached = self._cdf(np.clip(middle, *self._places[[0, -1]])) >= wanted
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high
