"""What `solve` returns."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxmc._api.result import Result
from jaxmc._errors import ModelError, SolveError
from jaxmc._io.display.text import Page, solution_line, solution_page
from jaxmc._jax.tracing.values import finite_array, positive, whole, within_horizon
from jaxmc._problem.engine import History
from jaxmc._problem.records import SolutionRecord

if TYPE_CHECKING:
    import jax
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _each(function: Callable[..., object], *values: Any) -> Any:
    """Unlike `jax.tree.map`, this keeps the order of a dict."""
    if isinstance(values[0], dict):
        return {key: _each(function, *(one[key] for one in values)) for key in values[0]}
    return function(*values)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution(SolutionRecord, Result):
    """An answer with its error. `float`, `np.asarray` and a format such as `.3f` give its value.

    Values and errors have the structure of the observable, or of the statistic: an array or a dict of
    them. Arrays are NumPy's, in the working precision, or in float64 from the density engine. The error
    of a complex entry is real.

    Attributes:
        converged: whether every error that the tolerance covers is within it.
        tol, rtol: the tolerances that were asked for, or None.
        times: those that were asked for; or else even times from 0 to the horizon. For a stationary
            state, those of the run that found it, and then infinity.
        path: the answer at each of `times`. The last is `value`.
        path_error: its estimated root-mean-square error. Unless `times` were asked for, only the last is
            held to the tolerance.
        error_sources: the parts of `error`, by source.
        plan: the sizes of one replicate, which `simulate` accepts. From the density engine, sizes with
            which particles would reach about the tolerance, as far as a run of seconds can.
        replicates: how many independent replicates the answer averages.
        cost: particle steps in all runs, the pilot's too; with the direct sum, evaluations of the kernel.
        seconds: the wall time, with any compilation.
        levels: the arrays `steps`, `particles`, `mean` and `variance`, by level. On a mesh, `particles`
            counts the cells.
        iterations: the arrays `value`, by Picard iteration, and `variance`, by iteration and level.
        notes: what the solver has to tell, such as why it stopped short.
    """

    @property
    def value(self) -> Any:
        """The estimate at the last time."""
        return _each(lambda path: path[-1], self.path)

    @property
    def error(self) -> Any:
        """The estimated root-mean-square error of each entry, from all sources."""
        return _each(lambda path: path[-1], self.path_error)

    @property
    def sampler(self) -> str:
        """The sampler that ran."""
        return self.plan.sampler

    def _reach(self, confidence: float) -> float:
        """Half the width of an interval, in errors."""
        from scipy.special import stdtrit

        if positive(confidence, "confidence") >= 1:
            raise ModelError(f"confidence is a probability below 1, such as 0.95, not {confidence}.")
        # Below one error, an interval would miss whenever the error is mostly bias.
        return max(float(stdtrit(self._degrees_of_freedom, (1 + confidence) / 2)), 1.0)

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """(low, high), which holds each entry's true value with at least about this probability.

        For a complex entry these are two corners of a square.
        """
        reach = self._reach(confidence)

        def end(side: float, value: np.ndarray, error: np.ndarray) -> np.ndarray:
            return value + side * error * (1 + 1j if np.iscomplexobj(value) else 1)

        low, high = (_each(functools.partial(end, side), self.value, self.error) for side in (-reach, reach))
        return low, high

    @functools.cached_property
    def _history(self) -> History:
        problem, engine, _ = self._solved("mean field")
        if problem.equation.traits.common_noises:
            raise ModelError(
                "Under common noise the mean field is random: each path of that noise has its own, so there "
                "is no one field to return or to move paths in. To get its mean, solve with the observable "
                "lambda t, x, m, p: m. The solution's plot shows some conditional paths."
            )
        return engine.history(problem, self.plan, self.times[np.isfinite(self.times)])

    def mean_field(self, t: ArrayLike, x: ArrayLike) -> Any:
        """The term m that the coefficients see at time `t` and state `x`. It has no error bar.

        Leading axes of `t` and `x` broadcast. The first call runs the model once more, to record m.
        For a stationary state, `t=math.inf` gives the field that one large system has settled in.
        """
        origin, last = self._solved("mean field"), self.times[-1]
        equation = origin.problem.equation
        if math.isinf(last) and np.asarray(t).dtype.kind in "iuf":
            t = np.minimum(t, last := self.times[-2])
        times, states, state = within_horizon(t, last), finite_array(x, "x"), equation.traits.state
        try:
            lead = np.broadcast_shapes(times.shape, states.shape[: states.ndim - len(state)])
            times, states = np.broadcast_to(times, lead), np.broadcast_to(states, lead + state)
        except ValueError:
            raise ModelError(
                f"x has shape {states.shape} and t has shape {times.shape}, but x must end in the "
                f"state's shape, {state}, and its other axes must broadcast with t."
            ) from None
        with origin.precision():
            found = self._history.mean_field(times.ravel(), states.reshape(math.prod(lead), *state))
        return equation.traits.field.unpack_list([one.reshape(lead + one.shape[1:])[()] for one in found])

    def sample_paths(self, count: int, *, key: "jax.Array | int") -> tuple[np.ndarray, np.ndarray]:
        """(times, states) of `count` independent paths under the mean field. States are by path and time.

        The times are every step up to the last finite one of `times`. Walls and jumps apply.
        """
        with self._solved("mean field").precision():
            times, states = self._history.paths(key, whole(count, "count"))
        if not np.isfinite(states).all():
            raise SolveError("A sample path is not finite. Solve with tamed=True, or to a finer tolerance.")
        return times, states

    def plot(self, title: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """The path with its band, each level's variance and mean with their rates, and the iterations.

        Given `ax`, only the path is drawn, there.
        """
        from jaxmc._io.display.solution_plot import plot_solution

        return plot_solution(self, title, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the model as JSON, for `jaxmc.load`; or to a `.csv` file, only the path."""
        from jaxmc._io.files.result_file import write_solution

        write_solution(Path(path), self)

    def _page(self) -> Page:
        return solution_page(self)

    def __repr__(self) -> str:
        return solution_line(self)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if isinstance(self.path, dict):
            raise TypeError(
                f"The value is a dict. Take one entry, as in solution.value[{next(iter(self.path))!r}]."
            )
        return np.array(self.value, dtype)

    def __float__(self) -> float:
        if (value := self.__array__()).size > 1 or np.iscomplexobj(value):
            raise TypeError(f"The value, {value}, is not one real number. Take a part of solution.value.")
        return float(value.item())

    def __format__(self, spec: str) -> str:
        def written(value: Any) -> str:
            if isinstance(value, dict):
                return "{" + ", ".join(f"{key!r}: {written(part)}" for key, part in value.items()) + "}"
            return f"[{', '.join(map(written, value))}]" if value.ndim else format(value.item(), spec)

        return written(self.value) if spec else str(self)
