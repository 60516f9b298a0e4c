"""`solve`, which freezes the model, hands the problem to an engine, and returns a `Solution`."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmc._api.engines import engine_for, precision_for
from jaxmc._api.result import Origin, announce
from jaxmc._api.solution import Solution
from jaxmc._io.display.progress import progress_bar
from jaxmc._jax.tracing.values import float_type
from jaxmc._model.freezing import freeze
from jaxmc._model.model import Model, Observable
from jaxmc._problem.budget import Budget
from jaxmc._problem.options import Options
from jaxmc._problem.plan import ITERATED
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Final, Times, Tolerance


def _plain(given: Any) -> Any:
    """Copy a tolerance into Python floats, lists and dicts, so that the result shares nothing with it."""
    if isinstance(given, Mapping):
        return {key: _plain(part) for key, part in given.items()}
    return None if given is None else np.asarray(jax.device_get(given), float).tolist()


def solve(
    model: Model,
    observable: Observable | None = None,
    *,
    tol: ArrayLike | Mapping | None = None,
    key: jax.Array | int,
    rtol: ArrayLike | Mapping | None = None,
    statistic: Callable[..., object] | None = None,
    times: ArrayLike | None = None,
    scheme: str = "auto",
    method: str = "auto",
    sampler: str = "auto",
    extrapolate: bool = True,
    grid: bool = True,
    tamed: bool | None = None,
    relaxation: float = 0.5,
    max_seconds: float | None = None,
    max_cost: float | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Solution:
    """E observable(X_T), each entry to the root-mean-square error `tol`, all sources of error included.

    The steps, levels, particles, iterations and replicates are chosen from measurements. The same key
    gives the same result, on any number of devices, unless the time runs out. If the model's horizon is
    `math.inf`, the answer is the stationary value that the model settles in.

    Args:
        model: the equation.
        observable: a function of `(x)` or of `(t, x, m, p)`. It returns a number, an array or a dict of
            them, real or complex. By default the model's own, or else the state.
        tol: the absolute error allowed: one number, or one for each entry in the value's structure.
        key: a JAX key or an integer seed.
        rtol: the same as a share of each entry's size. An entry is held to the larger of the two.
        statistic: a function of the expectation, such as a variance or a modulus, to answer in its place.
            Under common noise, the answer is its mean over the conditional expectations.
        times: increasing times at which to hold the path to the tolerance. The model runs to the last.
        scheme: "euler", "second-order" or "auto".
        method: "iterated-mlmc", "particles", "picard", "picard-growing", "coupled-mlmc" or "auto",
            which all move particles; or "fokker-planck", which finds a scalar state's density on a mesh.
        sampler: "random", "sobol", "sobol-tails" (for rare starts and jumps), "sorted" (for a scalar
            state) or "auto".
        extrapolate: whether to use Richardson extrapolation where the measured order supports it.
        grid: whether to sum `Tail` and `Kernel` at linear cost, on a grid or through landmarks. False
            forces the direct sum over pairs.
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
    budget = Budget.of(devices, max_seconds, max_cost)
    options = Options(
        method=method,
        sampler=sampler,
        scheme=scheme,
        extrapolate=extrapolate,
        grid=grid,
        tamed=tamed,
        relaxation=relaxation,
    )
    with precision_for(options):
        equation = freeze(model, observable, statistic, iterates=method in ITERATED)
        answer, dtype = equation.traits.answer, float_type()
        problem = Problem.of(equation, Tolerance.of(tol, rtol, answer), times)
        engine = engine_for(problem, options, key, devices)
        with progress_bar(progress, "solve") as report:
            found = engine.solve(problem, budget, report)

    def shaped(flat: np.ndarray) -> Any:
        return answer.unpack(flat.astype(dtype))

    def errors(flat: np.ndarray) -> Any:
        return answer.unpack_error(flat.astype(dtype))

    shown, diagnostics = found.times, found.diagnostics
    if isinstance(problem.question, Final):
        # The runs end at the horizon as the working precision holds it.
        shown = shown / shown[-1] * float(model.horizon)
    held = found.path_error[-len(found.allowed) :]
    worst = (held / found.allowed).argmax()
    return Solution(
        converged=not found.shortfall,
        tol=_plain(tol),
        rtol=_plain(rtol),
        times=shown,
        path=shaped(found.path),
        path_error=errors(found.path_error),
        error_sources={source: errors(part) for source, part in found.sources.items()},
        plan=diagnostics.plan,
        replicates=diagnostics.replicates,
        cost=found.cost,
        seconds=time.perf_counter() - budget.start,
        levels=diagnostics.levels,
        iterations=diagnostics.iterations._replace(value=shaped(diagnostics.iterations.value)),
        notes=announce(found, held.flat[worst], found.allowed.flat[worst]),
        _degrees_of_freedom=found.degrees_of_freedom,
        _structure=answer,
        _method=diagnostics.method,
        _whole_path=isinstance(problem.question, Times),
        _conditional=diagnostics.conditional,
        _origin=Origin(problem, engine, budget),
    )
