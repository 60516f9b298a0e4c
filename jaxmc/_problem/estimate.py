"""What an engine returns."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmc._problem.plan import Plan


class Levels(NamedTuple):
    """The observable at the horizon, level by level, coarsest first.

    A one-level method shows here its complete runs with fewer steps, which measure its bias. For an
    array observable, each figure is of the entry where it is largest.

    Attributes:
        steps: time steps.
        particles: particles in each replicate; or on a mesh, its cells.
        mean: the mean of the level's correction to the one before; on the first level, of the value.
        variance: the variance of that for one particle.
    """

    steps: np.ndarray
    particles: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Iterations(NamedTuple):
    """The Picard iterations of the main run. A method that does not iterate has one.

    Attributes:
        value: the estimate after each iteration, before any extrapolation.
        variance: the variance of each correction for one particle, by iteration and level of the plan.
    """

    value: np.ndarray
    variance: np.ndarray


class Diagnostics(NamedTuple):
    """The sizes and convergence tables that an engine reports. `Solution` describes the fields."""

    plan: Plan
    replicates: int
    levels: Levels
    iterations: Iterations
    conditional: tuple[np.ndarray, np.ndarray] | None = None
    """Under common noise: times, and the first systems' own paths by time, system and entry."""
    method: str = ""
    """The method that ran, if it is not the plan's."""


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Values with their errors. Arrays are by time and entry, with the entries flattened."""

    times: np.ndarray
    """For a stationary question, these are the run's times and then infinity, which holds the answer."""
    path: np.ndarray
    path_error: np.ndarray
    allowed: np.ndarray
    """The error allowed at each time that the tolerance covers."""
    sources: dict[str, np.ndarray]
    """The error of the last value, by source."""
    degrees_of_freedom: int
    """The degrees of freedom of the estimated error, for Student's t."""
    diagnostics: Diagnostics
    cost: float = 0.0
    shortfall: str = ""
    """Why the tolerance was not met, if it was not."""
    notes: tuple[str, ...] = ()

    def unbounded(self) -> "Estimate":
        """The same values with an infinite error, for an equation that was not resolved."""
        sources = self.sources | {"unresolved": np.full_like(self.path_error[-1], np.inf)}
        return dataclasses.replace(self, path_error=np.full_like(self.path_error, np.inf), sources=sources)

    @property
    def run_length(self) -> float:
        """The last finite time."""
        return float(self.times[np.isfinite(self.times)][-1])
