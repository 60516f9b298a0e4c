"""Structure finer than a mesh's cells, as a cloud on the host shows it with no mesh at all.

Each particle estimates m from the others in a window about it. A *detail* is the mean square, relative to m's
own, by which narrower windows change that estimate. Its first row is for the step from four cells to one,
which a coarser mesh shows too. The others are for the steps from one cell to 1/4, to 1/16, and so on.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

WIDTHS = 4.0 ** -np.arange(-1, 5)
"""Of the windows, in cells."""

Detail: TypeAlias = Float[np.ndarray, "steps entries"]


class Sampled(NamedTuple):
    """Particles of one system, whose masses sum to 1."""

    states: Float[np.ndarray, "n d"]
    masses: Float[np.ndarray, " n"]
    values: Float[np.ndarray, "n entries"]
    """The interaction's `integrand` at each."""


def _near(places: np.ndarray, terms: Float[np.ndarray, "n k"], widths: np.ndarray = WIDTHS) -> np.ndarray:
    """By window and particle, the sum of the other particles' terms in it."""
    order = np.argsort(places)
    places, sums = places[order], np.empty((len(widths), *terms.shape))
    running = np.concatenate([0 * terms[:1], terms[order].cumsum(0)])
    for row, width in zip(sums, widths, strict=True):
        first, last = (
            places.searchsorted(places - width / 2),
            places.searchsorted(places + width / 2, "right"),
        )
        row[order] = np.where((last - first > 1)[:, None], running[last] - running[first] - terms[order], 0)
    return sums


def of_density(places: np.ndarray, masses: np.ndarray) -> Detail:
    """E[p_narrow / p_wide] - 1, the χ² divergence of the two estimates."""
    wide, cell, *narrow = _near(places, masses[:, None]) / WIDTHS[:, None, None]
    pairs = [(cell, wide), *((one, cell) for one in narrow)]
    return np.array(
        [masses @ np.where(old > 0, new / np.where(old > 0, old, 1) - 1, 0) for new, old in pairs]
    )


def of_regression(places: np.ndarray, masses: np.ndarray, values: np.ndarray) -> Detail:
    """E[(f - m_wide)(m_narrow - m_wide)] / Var f. Leaving a particle out keeps its own noise out of this."""
    values = values - np.median(values, 0)
    means = [masses @ values]
    for sums in _near(places, masses[:, None] * np.hstack([np.ones((len(masses), 1)), values])):
        weights = sums[:, :1]
        means.append(np.where(weights > 0, sums[:, 1:] / np.where(weights > 0, weights, 1), means[-1]))
    overall, wide, cell, *narrow = means
    pairs, variance = [(cell, wide), *((one, cell) for one in narrow)], masses @ np.square(values - overall)
    gains = np.array([masses @ ((values - old) * (new - old)) for new, old in pairs])
    return gains / np.where(variance > 0, variance, 1)


def of_ranks(places: np.ndarray, masses: np.ndarray) -> Detail:
    """The square of the mass between a particle and those near it. Ties have one rank, and do not count."""
    wide, cell, narrow, tied = _near(places, masses[:, None], np.append(WIDTHS[:3], 0))
    return np.array([masses @ np.square(wide - cell), masses @ np.square(narrow - tied)])
