"""A scalar Fokker-Planck solver that reports its own error, in NumPy and SciPy alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

Function = Callable[[np.ndarray], np.ndarray]
Coefficients = Callable[[float, np.ndarray, np.ndarray], tuple[ArrayLike, ArrayLike]]


class Reference(NamedTuple):
    """An observable's mean and standard deviation, and a bound on the error of the mean."""

    mean: float
    spread: float
    error: float = 0.0


class Equation(NamedTuple):
    """`coefficients(t, x, mass)` gives the drift and the noise at the centres x of cells with these masses.

    `start` is the initial distribution function. The cells fill (-reach, reach) and two of them meet at 0,
    where a coefficient or an observable may jump without spoiling the order.
    """

    coefficients: Coefficients
    start: Function
    horizon: float
    reach: float

    def law(self, cells: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Centres and masses at the horizon: central fluxes and BDF2, under the extrapolated law."""
        edges, width = np.linspace(-self.reach, self.reach, cells + 1, retstep=True)
        x, dt = edges[:-1] + width / 2, self.horizon / steps
        mass = before = np.diff(self.start(edges))
        for step in range(1, steps + 1):
            drift, noise = self.coefficients(step * dt, x, 2 * mass - before)
            hop, carried = np.square(noise) / (2 * width**2) + 0 * x, np.divide(drift, 2 * width)
            left, right = hop - carried, hop + carried
            left[0] = right[-1] = 0
            lead = 1.5 if step > 1 else 1.0
            bands = -dt * right[:-1], lead + dt * (left + right), -dt * left[1:]
            before, mass = mass, lapack.dgtsv(*bands, lead * mass + (mass - before) / 2)[3]
        return x, mass

    def expectation(self, observable: Function, cells: int = 400, steps: int = 200) -> Reference:
        """Extrapolate from three grids. The error is the last change, plus that from a narrower domain."""

        def moments(equation: Equation, cells: int, steps: int) -> np.ndarray:
            x, mass = equation.law(cells, steps)
            return np.array([mass @ observable(x), mass @ observable(x) ** 2])

        coarse, middle, fine = (moments(self, n * cells, n * steps) for n in (1, 2, 4))
        mean, square = (4 * fine - middle) / 3
        kept = cells // 10 * 8
        narrow = moments(self._replace(reach=self.reach * kept / cells), kept, steps)
        error = abs(mean - (4 * middle - coarse)[0] / 3) + abs(narrow - coarse)[0]
        return Reference(mean, np.sqrt(square - mean**2), error)


def tail(mass: np.ndarray) -> np.ndarray:
    """P(Y > x) at the centres."""
    return 1 - np.cumsum(mass) + mass / 2


def pull(kernel: Function, x: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """E kernel(Y - x) at the centres."""
    gaps = (x[1] - x[0]) * np.arange(x.size - 1, -x.size, -1)
    return np.convolve(kernel(gaps), mass, "valid")
