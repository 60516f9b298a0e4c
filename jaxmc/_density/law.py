"""The distribution function of a scalar observable, from the masses at the nodes."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from jaxmc._density.hierarchy import Reading
from jaxmc._density.runs import Run, Runner
from jaxmc._problem.curve import Curve

_PIECES = 64
"""Of a cell. On each, the observable is taken as linear and the density as constant."""
_LEAST_ATOM, _MOST_ATOMS = 1e-9, 1024


class Pieces(NamedTuple):
    """A law as a mixture of uniform laws. One with no length is an atom."""

    low: np.ndarray
    high: np.ndarray
    masses: np.ndarray

    @classmethod
    def of(cls, runner: Runner, run: Run, row: int) -> "Pieces":
        """The law of the observable at one of the kept times."""
        mesh, masses = run.mesh, run.masses[row]
        atoms = np.asarray(run.records.atoms)[row]
        spread, masses = np.where(atoms, 0, masses), np.where(atoms, masses, 0)
        for wall, is_cut, end, inner in zip(mesh.walls, mesh.cut, (0, -1), (1, -2), strict=True):
            if wall.loses and not is_cut and run.kept_times[row]:
                # The density falls linearly to the wall, so its half cell holds an eighth of the next cell.
                spread[end] = spread[inner] / 8
                masses[end] -= spread[end] * (wall.landing is None)
        spread *= (1 - masses.sum()) / max(spread.sum(), 1e-300) if spread.sum() > _LEAST_ATOM else 1
        cdf = CubicSpline(mesh.faces, np.append(0, spread.cumsum()))
        # The observable may jump at a node, so it is read there and just to either side.
        shares = np.array([0, 1e-7, *np.arange(1, _PIECES) / _PIECES, 1 - 1e-7, 1])
        x = mesh.nodes[:-1, None] * (1 - shares) + mesh.nodes[1:, None] * shares
        values = runner.profiles(
            run.kept_times[row], x.reshape(-1, 1), run.mean_field_at(row, x.ravel(), runner.pointwise)
        )
        values = values[:, 0, 2].reshape(x.shape)
        at_nodes, values, x = (
            np.append(values[:, 0], values[-1, -1]),
            values[:, 1:-1],
            np.delete(x, [1, -2], 1),
        )
        ends = [np.append(part, at_nodes[atoms]) for part in (values[:, :-1], values[:, 1:])]
        masses, defined = np.append(np.diff(cdf(x)), masses[atoms]), np.isfinite(ends).all(0)
        return cls(np.minimum(*ends)[defined], np.maximum(*ends)[defined], masses[defined])

    def cdf(self, places: np.ndarray) -> np.ndarray:
        """At increasing places."""
        first, last = np.searchsorted(places, self.low), np.searchsorted(places, self.high)
        whole = np.bincount(last, self.masses, len(places) + 1)[:-1].cumsum()
        piece = np.repeat(np.arange(len(first)), last - first)
        inside = first[piece] + np.arange(len(piece)) - np.searchsorted(piece, piece)
        shares = (places[inside] - self.low[piece]) / (self.high - self.low)[piece]
        return whole + np.bincount(inside, shares * self.masses[piece], len(places))

    def places(self, count: int) -> np.ndarray:
        """Places for the distribution function: quantiles, denser in the tails, and each atom twice."""
        flat, masses = self.low == self.high, np.abs(self.masses)
        atoms, which = np.unique(self.low[flat], return_inverse=True)
        sizes = np.bincount(which, masses[flat], len(atoms))
        atoms = atoms[np.argsort(-sizes)[: min((sizes > _LEAST_ATOM).sum(), _MOST_ATOMS)]]
        ends = [self.low[masses > 0].min(), self.high[masses > 0].max()]
        order = np.argsort(middles := (self.low + self.high) / 2)
        middles, masses = middles[order], (masses * ~flat)[order]
        below = np.concatenate([[0], masses.cumsum() - masses / 2, [masses.sum()]])
        # The levels run from 3e-10 to as near 1, and are nearly even in the bulk.
        scores = np.linspace(-1, 1, count)
        levels = 1 / (1 + np.exp(-6 * scores - 16 * scores**3))
        quantiles = np.interp(levels * below[-1], below, np.concatenate([ends[:1], middles, ends[1:]]))
        # Quantiles skip where the mesh has little mass, so its own cells add places.
        within = middles[(middles > quantiles[0]) & (middles < quantiles[-1])]
        places = np.unique([*quantiles, *within[:: 1 + 2 * len(within) // count], *ends, *atoms])
        if len(places) < 2:
            places = places + np.array([-1, 0, 1]) * max(abs(places[0]), 1)
        return np.sort(np.append(places, atoms))


def _left_limits(places: np.ndarray) -> np.ndarray:
    """The first of two equal places stands for the limit from below."""
    return np.where(np.append(np.diff(places) == 0, False), np.nextafter(places, -np.inf), places)


def reading(runner: Runner, places: np.ndarray, row: int, run: Run) -> Reading:
    """The distribution function at the places, at one of the kept times."""
    pieces = Pieces.of(runner, run, row)
    values = pieces.cdf(_left_limits(places))[None]
    lost = np.abs(run.final.lost).sum() + run.records.stray[-1] + abs(1 - pieces.masses.sum())
    bounds = {"domain": lost, "steps": run.unseen.sum() + run.records.residual.sum(), "rounding": 1e-13}
    return Reading(
        values, {name: np.full_like(values, bound) for name, bound in bounds.items()}, np.ones_like(values)
    )


def sketched(runner: Runner, run: Run, row: int, noise: float) -> Curve:
    """The law at one kept time, for a picture."""
    pieces = Pieces.of(runner, run, row)
    return Curve(places := pieces.places(256), pieces.cdf(_left_limits(places)), noise)
