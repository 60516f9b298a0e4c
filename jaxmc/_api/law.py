"""The whole law of one component, to a tolerance."""

import dataclasses
import time
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmc._api.solve import announce
from jaxmc._display.progress import progress_bar
from jaxmc._display.text import law_page
from jaxmc._equation.model import Model
from jaxmc._equation.plan import Plan
from jaxmc._tracing.values import finite_array, rebuild, within_horizon
from jaxmc._errors import ModelError
from jaxmc._tracing.values import chosen_component
from jaxmc._solver.options import Options
from jaxmc._solver.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxmc._solver.law.curve import Curve


def _places(x: ArrayLike) -> np.ndarray:
    """Real numbers, which may be infinite."""
    places = np.asarray(x)
    if places.dtype.kind not in "biuf" or np.isnan(places).any():
        raise ModelError(f"x must be a real number or an array of them, not {x!r}.")
    return places.astype(float)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Law:
    """The law of one component of the state. Each earlier time `t` is solved for when it is first asked for.

    Attributes:
        error: the largest estimated root-mean-square error of the distribution function at the horizon.
        converged: whether that is at most `tol`.
        tol, plan, cost, seconds, notes: as in `Solution`.
        component: the component of the state.
        horizon: the model's final time.
    """

    error: float
    converged: bool
    tol: float
    plan: Plan
    cost: float
    seconds: float
    notes: tuple[str, ...]
    component: int
    horizon: float
    _problem: Problem
    _options: Options
    _curves: dict[float, "Curve"]

    def _precision(self) -> Any:
        return jax.enable_x64(self._problem.model.horizon.dtype == np.float64)

    def _at(self, t: float | None) -> "Curve":
        from jaxmc._solver.law.distribution import final_law

        times = within_horizon(self.horizon if t is None else t, self.horizon)
        if times.ndim:
            raise ModelError(
                "t must be one time, because each takes a solve of its own. Loop over the times."
            )
        if (when := float(times)) not in self._curves:
            model = self._problem.model
            shorter = rebuild(Model, vars(model) | {"horizon": np.asarray(when, model.horizon.dtype)})
            problem = dataclasses.replace(self._problem, model=shorter)
            with self._precision(), progress_bar(None, "law") as report:
                self._curves[when], error, found = final_law(problem, self._options, self.component, report)
            # A start from one point is an atom that the caller knows of.
            if when:
                announce(found, error, self.tol, stacklevel=4)
        return self._curves[when]

    def cdf(self, x: ArrayLike, t: float | None = None) -> Any:
        """P(X_t ≤ x), which never falls and stays within [0, 1]. By default t is the horizon."""
        return self._at(t).cdf(_places(x))[()]

    def density(self, x: ArrayLike, t: float | None = None) -> Any:
        """The density, smoothed as far as the error allows. It is not negative and has mass 1."""
        return self._at(t).density(_places(x))[()]

    def quantile(self, q: ArrayLike, t: float | None = None) -> Any:
        """The least x at which `cdf` reaches q."""
        levels = finite_array(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise ModelError(f"q is a probability from 0 to 1, such as 0.95, not {q!r}.")
        return self._at(t).quantile(levels)[()]

    def plot(self, title: str | None = None) -> "Figure":
        """The density over time, from one more quick run, and the density and `cdf` at the horizon."""
        from jaxmc._display.law_plot import plot_law
        from jaxmc._solver.law.distribution import laws_over_time

        with self._precision():
            earlier = laws_over_time(self._problem, self._options, self.component)
        return plot_law(self._at(None), earlier, self.horizon, title)

    def __repr__(self) -> str:
        return law_page(self).text()

    def _repr_html_(self) -> str:
        return law_page(self).html()


def solve_law(
    model: Model,
    *,
    tol: float,
    key: Any,
    component: int = 0,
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
) -> Law:
    """The law of one `component` of the state, with its distribution function within `tol` at every x.

    `tol` is a root-mean-square error. The other arguments, the warnings and the errors are those of `solve`.
    """
    # This imports SciPy, which would slow down every `import jaxmc`.
    from jaxmc._solver.law.distribution import final_law

    start = time.perf_counter()
    options = Options(
        tol, method, sampler, extrapolate, grid, tamed, relaxation, max_seconds, max_cost, devices
    )
    index = chosen_component(component, Problem.of(model, lambda x: x, key).traits.state, "solve_law")
    problem = Problem.of(model, lambda x: x.reshape(-1)[index], key)
    with progress_bar(progress, "law") as report:
        curve, error, found = final_law(problem, options, index, report)
    return Law(
        error=error,
        converged=not found.shortfall,
        tol=options.tol,
        plan=found.plan,
        cost=found.cost,
        seconds=time.perf_counter() - start,
        notes=announce(found, error, options.tol),
        component=index,
        horizon=float(model.horizon),
        _problem=problem,
        _options=options,
        _curves={float(model.horizon): curve},
    )
