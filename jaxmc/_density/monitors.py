"""Monitor functions: how many cells and steps each part of a solution deserves.

They decide only the cost of a solve. Its error is measured afterwards, by halving the mesh.
"""

from typing import NamedTuple

import numpy as np

from jaxmc._density.runs import Run, Runner

_CELLS_BY_SHAPE, _CELLS_BY_MASS, _MOST_CELLS = 3.5, 6.0, 120
"""A normal law gets 19 cells from these, and about as many again in its tails as they grow."""
_STEPS_BY_MOTION, _STEPS_BY_TIME = 12.0, 6.0
_TROUBLE = 1e-3
"""A step is cut in four if its residual, or what it misses of the coefficients, is above this share."""


def _tails(masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums along the first axis up to each node, and from it on."""
    return masses.cumsum(0), masses[::-1].cumsum(0)[::-1]


def _emphasis(masses: np.ndarray, values: np.ndarray, smallest: float) -> np.ndarray:
    """The largest share of some E|f - Ef| that lies beyond each node, over the share of the mass there."""
    parts = masses[:, None] * np.abs(values - masses @ values)
    shares = parts / np.maximum(parts.sum(0), smallest)
    ratios = [
        own.max(1) / np.maximum(mass, 1e-300)
        for own, mass in zip(_tails(shares), _tails(masses), strict=True)
    ]
    return np.maximum(np.maximum(*ratios), 1)


class Emphasis(NamedTuple):
    """By node, how much more than its mass a tail matters to the observable or to an interaction.

    For a probability of 1e-9 it is 1e9 at the threshold, and rises steadily on the way there.
    """

    at_end: np.ndarray
    on_average: np.ndarray

    @classmethod
    def of(cls, runner: Runner, run: Run, smallest: float) -> "Emphasis":
        nodes = np.arange(run.mesh.cells + 1)
        m = runner.mean_field(run, np.full_like(nodes, -1), nodes)
        values = runner.profiles(run.mesh.times[-1], run.mesh.nodes[:, None], m)[:, 0, 2:-1]
        values = np.where(np.abs(values) < 1e150, values, 0)
        return cls(
            *(_emphasis(masses, values, smallest) for masses in (np.abs(run.masses[-1]), run.occupation))
        )

    @property
    def either(self) -> np.ndarray:
        return np.maximum(*self)


def support(run: Run, emphasis: Emphasis, negligible: float) -> tuple[int, int]:
    """The first and the last node of a domain, beyond which the mass is always negligible."""
    mesh, ever = run.mesh, np.abs(run.masses).max(0)
    if mesh.is_circle:
        return 0, mesh.cells
    weighted = ever + np.abs(run.masses[-1]) * emphasis.at_end + run.occupation * emphasis.on_average
    lower, upper = _tails(weighted)
    first, last = np.flatnonzero(np.minimum(lower, upper) > negligible)[[0, -1]]
    # One node more, unless no mass at all gets there, as beyond a point where the noise vanishes.
    ever[[0, -1]] += ~mesh.cut
    alone = last - first < 2
    first -= first > 0 and (alone or ever[first - 1] > 0)
    last += last < mesh.cells and (alone or ever[last + 1] > 0)
    for wall, end in zip(mesh.walls, (first, last), strict=True):
        if wall.landing is not None and mesh.nodes[end] == wall.place:
            landing = np.abs(mesh.nodes - wall.landing).argmin()
            first, last = min(first, landing), max(last, landing)
    return int(first), int(last)


def _motion(run: Run) -> np.ndarray:
    """By step, ∫|ΔF| dν for the distribution function F.

    Half of ν is the law itself. Half is even over the range of its bulk, so that a transient counts too.
    """
    (low, high), nodes = run.quantiles([0.05, 0.95]).T, run.mesh.nodes
    lengths = np.diff(nodes.clip(nodes[max(low.min() - 1, 0)], nodes[min(high.max() + 1, run.mesh.cells)]))
    law = run.occupation + np.abs(run.masses[-1])
    return np.abs(np.diff(run.cdf[:, :-1], axis=0)) @ (lengths / lengths.sum() + (law[1:] + law[:-1]) / 4)


def cells_wanted(run: Run, emphasis: Emphasis) -> np.ndarray:
    """For each cell. Errors of second order are least with nodes as dense as (p′²/p)^⅓, for a density p."""
    mesh, masses = run.mesh, np.where(run.records.atoms, 0, np.abs(run.masses))[1:]
    information = 4 * np.diff(np.sqrt(masses / np.diff(mesh.faces))) ** 2 * np.diff(mesh.nodes)
    motion, spans = _motion(run), np.diff(mesh.times) / mesh.times[-1]
    at_end, on_average = (np.minimum(one[1:], one[:-1]) for one in emphasis)
    mean = (
        information[-1] * at_end
        + spans @ information * on_average
        + motion @ information / (motion.sum() + 1e-3)
    )
    law = spans @ masses + masses[-1]
    wanted = _CELLS_BY_SHAPE * np.cbrt(mean / 3) + _CELLS_BY_MASS * (law[1:] + law[:-1]) / 4
    return wanted / max(1, wanted.sum() / _MOST_CELLS)


def evened(wanted: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Equal cells, as small as the smallest that is wanted."""
    shares = np.diff(nodes) / np.ptp(nodes)
    return shares * np.clip((wanted / shares).max(), 4 * _CELLS_BY_MASS, _MOST_CELLS)


def steps_wanted(run: Run) -> np.ndarray:
    """For each step: some by its length, and some by how far the law moves in it."""
    times, trouble = run.mesh.times, np.maximum(run.records.residual, run.unseen)[1:] > _TROUBLE
    return _STEPS_BY_TIME * np.diff(times) / times[-1] + _STEPS_BY_MOTION * _motion(run) + 4 * trouble
