"""Fit a model's parameters to expectations observed over time."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmc._api.engines import engine_for
from jaxmc._errors import ConvergenceWarning, ModelError
from jaxmc._inference.observations import Observations
from jaxmc._inference.parameters import Parameters
from jaxmc._io.display.progress import progress_bar
from jaxmc._jax.tracing.structure import Structure
from jaxmc._jax.tracing.values import is_traced, positive
from jaxmc._model.freezing import freeze
from jaxmc._model.model import Model, Observable
from jaxmc._problem.budget import Budget
from jaxmc._problem.options import Options
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Tolerance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FINEST_TOL = {"float32": 1e-5, "float64": 1e-8}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The result of `calibrate`.

    Attributes:
        model: the model with the fitted parameters, ready for `solve`.
        values: the fitted parameters alone, by dotted name.
        errors: the standard error of each fitted parameter, by name. It joins the noise in the data
            and the numerical error, and is infinite for a parameter that the data cannot identify.
        numerical_errors: the part of it from sampling, the time step, the finite systems, the grid and
            any interpolation in time.
        converged: whether a minimum was reached to the tolerance, with every parameter identified and
            the data explained.
        losses: the weighted sum of squares after each step. With `errors` it is χ².
        times: from 0 to the last observation. The observed times are among them.
        path: the fitted expectation at each of `times`, in the observable's structure.
        notes: every warning that was given, and other remarks on the fit.
    """

    model: Model
    values: dict[str, Any]
    errors: dict[str, Any]
    numerical_errors: dict[str, Any]
    converged: bool
    losses: np.ndarray
    times: np.ndarray
    path: Any
    notes: tuple[str, ...]
    _observations: Observations
    _structure: Structure
    _estimates: dict[str, tuple[float, float]]
    """The value and the standard error of each fitted number."""

    @property
    def params(self) -> Any:
        """The model's parameters, with the fitted values in place."""
        return self.model.params

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """The data with the fitted curves, and the loss history. `names` label the observable's entries."""
        from jaxmc._io.display.fit_plot import plot_fit

        path = np.asarray(self._structure.pack(self.path))
        if names is None:
            whole = "" if self._structure.entries[0].path else "observable"
            joints = (
                (label, "." * (bool(whole) and label[:1].isalpha())) for label in self._structure.labels()
            )
            names = [f"E {whole}{joint}{label}" for label, joint in joints]
        return plot_fit(self._observations, self.times, path, self.losses, self._lines(), names)

    def _lines(self) -> list[str]:
        return [f"{label} = {_with_error(*estimate)}" for label, estimate in self._estimates.items()]

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        count = len(self._observations.values)
        head = f"Calibration to {count} value{'s' * (count > 1)}: {outcome}, loss {self.losses[-1]:.4g}"
        return "\n".join([head, *(f"  {line}" for line in self._lines()), *self.notes])


def _with_error(value: float, error: float) -> str:
    """The value to as many digits as two of its error call for."""
    if not np.isfinite(error):
        return f"{value:.4g} (not determined)"
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2 if value and error else 6
    shown = (
        f"{number:#.{count}g}".rstrip(".")
        for number, count in ((value, int(np.clip(digits, 2, 12))), (error, 2))
    )
    return " ± ".join(shown)


def calibrate(
    model: Model,
    observable: Observable | None,
    times: ArrayLike,
    data: ArrayLike | Mapping[str, Any],
    *,
    fit: str | Sequence[str],
    key: Any,
    errors: ArrayLike | Mapping[str, Any] | None = None,
    weights: ArrayLike | Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    optimizer: Any = None,
    tol: float = 0.005,
    max_seconds: float = 600.0,
    progress: bool | None = None,
    devices: Any = None,
) -> Calibration:
    """Find the parameters that minimise Σ weight · (E observable(X_t) - data)².

    The steps, the particles and the end of the fit are chosen from measurements. The same key gives
    the same result, on any number of devices, unless the time runs out.

    Args:
        model: the equation. Its parameters are where the fit starts; it runs to the last observation.
        observable: a function of x or of (t, x, m, p), or None for the model's own.
        times: when the data were observed, in any order.
        data: one row for each time, of the observable's shape or flattened. NaN is a missing value.
            For a dict observable, a dict or a data frame with the entries that were observed.
        fit: names in `model.params`. "a.b" is a nested one, and a branch's name means all within it.
        key: a JAX key or an integer seed.
        errors: the standard errors of the data, broadcast to its shape. The weights are 1 / errors².
        weights: relative weights, in place of `errors`. With neither, each column counts in
            proportion to its size, so that its unit does not matter.
        bounds: (low, high) by name, with None for an open end: {"noise": (0, None)}.
        optimizer: any optax optimiser. The default takes Gauss-Newton steps and needs no tuning.
        tol: the numerical error allowed in each parameter, as a share of its value; or, if less, of
            the change in it that would move the curves by twice their range. The fit also stops once
            that error is a fifth of what noise in the data causes.
        max_seconds: after about this long, return the best fit so far.
        progress: whether to show a progress bar. By default, only for a long fit in a terminal or notebook.
        devices: the JAX devices to use. By default, all.

    Warns:
        ConvergenceWarning: if the fit did not converge, a parameter is not identified, or the model
            misses the data.

    Raises:
        ModelError: if an argument is wrong.
        SolveError: if the model does not stay finite.
    """
    # These import SciPy's optimisers, which the other functions do not need.
    from scipy.interpolate import CubicSpline

    from jaxmc._inference.fit import Fit
    from jaxmc._inference.optimisers import box_minimum, repeated
    from jaxmc._inference.verdict import judge

    if is_traced((model, key, times, data)):
        raise ModelError("calibrate steers itself on the host, so it cannot run under jit, grad or vmap.")
    if not isinstance(model, Model):
        freeze(model)  # It says what is wrong.
    parameters = Parameters.of(model.params, fit, bounds)
    # An integer could be compiled into a function, so the fitted parameters are traced as floats.
    equation = freeze(model.replace(params=parameters.params(parameters.start)), observable)
    structure, precision = equation.traits.observed, equation.horizon.dtype.name
    observations = Observations.of(times, data, errors, weights, structure)
    problem = Problem.of(equation, Tolerance.of(1.0, None, structure))
    engine = engine_for(problem, Options(sampler="sobol"), key, devices)
    if not _FINEST_TOL[precision] <= positive(tol, "tol") < 1:
        raise ModelError(
            f"tol is a share of each parameter's value, from {_FINEST_TOL[precision]:g} in {precision} to "
            f"below 1, not {tol!r}."
        )
    budget = Budget.of(devices, positive(max_seconds, "max_seconds", allow_infinity=True))
    stepper = box_minimum if optimizer is None else repeated(optimizer)

    # A trial point may overflow. The fit sees that as a value which is not finite, and steps back.
    with progress_bar(progress, "calibrate") as report, np.errstate(all="ignore"):
        job = Fit(problem, engine, parameters, observations, stepper, float(tol), budget, report)
        job.run()
        verdict, vector = judge(job), job.point.vector
        shown = np.union1d(np.linspace(0, job.predictor.knots[-1], 257), observations.times)
        path = structure.unpack(CubicSpline(job.predictor.knots, job.curves(vector).mean(1))(shown))
    for message in verdict.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Calibration(
        model=model.replace(params=parameters.params(vector)),
        values=parameters.named(vector),
        errors=parameters.named(verdict.errors),
        numerical_errors=parameters.named(verdict.numerical_errors),
        converged=verdict.converged,
        losses=np.array(job.losses),
        times=shown,
        path=path,
        notes=(*verdict.warnings, *verdict.remarks),
        _observations=observations,
        _structure=structure,
        _estimates=dict(zip(parameters.labels, zip(vector, verdict.errors, strict=True), strict=True)),
    )
