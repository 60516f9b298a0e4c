"""An expectation, to a tolerance."""

import time
import warnings
from typing import Any

import numpy as np

from jaxmc._api.solution import Solution
from jaxmc._display.progress import progress_bar
from jaxmc._equation.freezing import freeze
from jaxmc._equation.model import Model, Observable
from jaxmc._errors import ConvergenceWarning
from jaxmc._solver.accuracy.estimate import Estimate
from jaxmc._solver.control import Solver
from jaxmc._solver.options import Options
from jaxmc._solver.problem import Problem
from jaxmc._solver.questions import Tolerance
from jaxmc._tracing.values import float_type


def announce(found: Estimate, error: float, tol: float, stacklevel: int = 3) -> tuple[str, ...]:
    """The notes on an estimate, after a warning for each."""
    notes = list(found.notes)
    if found.shortfall:
        notes.append(f"Not converged: {found.shortfall}. The error is {error:.2g}, above tol={tol:g}.")
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=stacklevel)
    return tuple(notes)


def solve(
    model: Model,
    observable: Observable | None = None,
    *,
    tol: Any = None,
    key: Any,
    rtol: Any = None,
    statistic: Any = None,
    times: Any = None,
    scheme: str = "auto",
    method: str = "auto",
    sampler: str = "auto",
    extrapolate: bool = True,
    grid: bool = True,
    tamed: bool | None = None,
    relaxation: float = 0.5,
    max_seconds: float | None = None,
    max_cost: float | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Solution:
    """E observable(X_T), each entry to the root-mean-square error `tol`, all sources of error included.

    The steps, levels, particles, iterations and replicates are chosen from measurements. The same key
    gives the same result, on any number of devices, unless the time runs out.

    Args:
        model: the equation.
        observable: a function of one state that returns a number or an array. By default the model's
            own, or else the state.
        tol: the absolute error allowed.
        key: a JAX key or an integer seed.
        method: "iterated-mlmc", "particles", "picard", "picard-growing", "coupled-mlmc" or "auto".
        sampler: "random", "sobol" or "auto".
        extrapolate: whether to use Richardson extrapolation where the measured order supports it.
        grid: whether to sum `Tail`, and a `Kernel` in one or two dimensions, on a grid. False forces
            the direct sum over pairs.
        tamed: whether to limit drift steps that overshoot. By default, only if plain steps blow up.
        relaxation: the share of each Picard iteration's measure in the next one's input. 1 is the
            paper's plain iteration.
        max_seconds: after about this long, return the best estimate. The pilot always runs.
        max_cost: the same for `Solution.cost`.
        devices: the JAX devices to use. By default, all.
        progress: whether to show a progress bar. By default, only for a long run in a terminal or notebook.

    Warns:
        ConvergenceWarning: if the tolerance was not met, or another method had to run. The error still holds.

    Raises:
        ModelError: if the model or an argument is wrong.
        SolveError: if the solution explodes or leaves a coefficient's domain.
    """
    start = time.perf_counter()
    options = Options(
        method=method,
        sampler=sampler,
        scheme=scheme,
        extrapolate=extrapolate,
        grid=grid,
        tamed=tamed,
        relaxation=relaxation,
        max_seconds=max_seconds,
        max_cost=max_cost,
    )
    equation = freeze(model, observable, statistic)
    answer = equation.traits.answer
    problem = Problem.of(equation, Tolerance.of(tol, rtol, answer), key, devices, times)
    with progress_bar(progress, "solve") as report:
        found = Solver(problem, options, report, start).run()

    def shaped(array: np.ndarray) -> Any:
        return answer.unpack(array.astype(float_type()))

    notes = announce(found, found.path_error[-1].max(), found.allowed.max())
    return Solution(
        converged=not found.shortfall,
        tol=tol,
        times=found.times,
        path=shaped(found.path),
        path_error=answer.unpack_error(found.path_error),
        error_sources={source: answer.unpack_error(part) for source, part in found.sources.items()},
        plan=found.plan,
        replicates=found.replicates,
        cost=found.cost,
        seconds=time.perf_counter() - start,
        levels=found.levels,
        iterations=found.iterations._replace(value=shaped(found.iterations.value)),
        notes=notes,
        _degrees_of_freedom=len(found.samples) - 1,
        _origin=problem,
    )
