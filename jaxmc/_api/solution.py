"""What `solve` returns."""

import dataclasses
import functools
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmc._display.text import solution_page
from jaxmc._equation.plan import Plan
from jaxmc._tracing.values import finite_array, positive, whole, within_horizon
from jaxmc._errors import ModelError, SolveError
from jaxmc._scheme.keys import key_words
from jaxmc._solver.accuracy.estimate import Iterations, Levels

from jaxmc._solver.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """E observable(X_T) with its error. Arrays are NumPy's, in the working precision.

    Attributes:
        converged: whether every entry's `error` is at most `tol`.
        tol: the tolerance that was asked for.
        times: even times from 0 to the horizon: the finest steps, or 65 of them.
        path: the expectation at each of `times`.
        path_error: its estimated root-mean-square error. Only the last is held to `tol`.
        error_sources: the parts of `error`, by source.
        plan: the sizes of one replicate, which `simulate` accepts.
        replicates: how many independent replicates the answer averages.
        cost: particle steps in all runs, the pilot's too; with the direct sum, evaluations of the kernel.
        seconds: the wall time, with any compilation.
        levels: the arrays `steps`, `particles`, `mean` and `variance`, by level.
        iterations: the arrays `value`, by Picard iteration, and `variance`, by iteration and level.
        notes: what the solver has to tell, such as why it stopped short.
    """

    converged: bool
    tol: float
    times: np.ndarray
    path: np.ndarray
    path_error: np.ndarray
    error_sources: dict[str, Any]
    plan: Plan
    replicates: int
    cost: float
    seconds: float
    levels: Levels
    iterations: Iterations
    notes: tuple[str, ...]
    _degrees_of_freedom: int
    _origin: Problem | None = None

    @property
    def value(self) -> Any:
        """The estimate, of the observable's shape."""
        return self.path[-1]

    @property
    def error(self) -> Any:
        """The estimated root-mean-square error of each entry, from all sources."""
        return self.path_error[-1]

    @property
    def method(self) -> str:
        """The method that ran."""
        return self.plan.method

    @property
    def sampler(self) -> str:
        """The sampler that ran."""
        return self.plan.sampler

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """(low, high), which holds each entry's true value with at least about this probability."""
        from scipy.special import stdtrit

        if positive(confidence, "confidence") >= 1:
            raise ModelError(f"confidence is a probability below 1, such as 0.95, not {confidence}.")
        # Below one error, an interval would miss whenever the error is mostly bias.
        reach = max(float(stdtrit(self._degrees_of_freedom, (1 + confidence) / 2)), 1.0) * self.error
        return self.value - reach, self.value + reach

    @functools.cached_property
    def _history(self) -> "History":
        if self._origin is None:
            raise ModelError(
                "A loaded solution holds no model, so it has no mean field. Solve the model again."
            )
        problem, devices = self._origin
        return History.of(problem, self.plan, devices)

    def mean_field(self, t: ArrayLike, x: ArrayLike) -> Any:
        """The term m that the coefficients see at time `t` and state `x`. It has no error bar.

        Leading axes of `t` and `x` broadcast. The first call runs the model once more, to record m.
        """
        with jax.enable_x64(self.path.dtype == np.float64):
            times, states = within_horizon(t, self.times[-1]), finite_array(x, "x")
            state = self._history.problem.traits.state
            try:
                lead = np.broadcast_shapes(times.shape, states.shape[: states.ndim - len(state)])
                times, states = np.broadcast_to(times, lead), np.broadcast_to(states, lead + state)
            except ValueError:
                raise ModelError(
                    f"x has shape {states.shape} and t has shape {times.shape}, but x must end in the "
                    f"state's shape, {state}, and its other axes must broadcast with t."
                ) from None
            found = self._history.mean_field(times.ravel(), states.reshape(math.prod(lead), *state))
        return jax.tree.map(lambda array: array.reshape(lead + array.shape[1:])[()], found)

    def sample_paths(self, count: int, *, key: Any) -> tuple[np.ndarray, np.ndarray]:
        """(times, states) of `count` independent paths under the mean field. States are by path and time."""
        with jax.enable_x64(self.path.dtype == np.float64):
            states = self._history.paths(np.asarray(key_words(key)), whole(count, "count"))
        if not np.isfinite(states).all():
            raise SolveError("A sample path is not finite. Solve with tamed=True, or to a finer tolerance.")
        return np.linspace(0, self.times[-1], states.shape[1]), states

    def plot(self, title: str | None = None) -> "Figure":
        """The path with its band, each level's variance and mean with their rates, and the iterations."""
        from jaxmc._display.solution_plot import plot_solution

        return plot_solution(self, title)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the model to one JSON file, which `jaxmc.load` reads."""
        from jaxmc._files.solution_file import write_solution

        write_solution(Path(path), self)

    def __repr__(self) -> str:
        return solution_page(self).text()

    def _repr_html_(self) -> str:
        return solution_page(self).html()

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process leaves out the model, whose functions may not travel."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)} | {
            "_origin": None
        }


def load(path: str | os.PathLike[str]) -> Solution:
    """The solution that `Solution.save` wrote. It needs no model code, and runs none."""
    from jaxmc._files.solution_file import read_solution

    return Solution(**read_solution(Path(path)))
