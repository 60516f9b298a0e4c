"""The whole law of one component or of a function of the state, to a tolerance."""

import dataclasses
import math
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmc._api.engines import engine_for, precision_for
from jaxmc._api.result import Origin, Result, announce
from jaxmc._errors import ModelError
from jaxmc._io.display.progress import progress_bar
from jaxmc._io.display.text import Page, law_line, law_page
from jaxmc._jax.keys import key_data_of
from jaxmc._jax.tracing.values import chosen_component, finite_array, positive, whole, within_horizon
from jaxmc._model.equation import Equation
from jaxmc._model.freezing import freeze
from jaxmc._model.model import Model, Observable
from jaxmc._problem.budget import Budget
from jaxmc._problem.options import Options
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Tolerance
from jaxmc._problem.records import LawRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxmc._problem.curve import Curve


def _places(x: ArrayLike) -> np.ndarray:
    """Real numbers, which may be infinite."""
    places = np.asarray(x)
    if places.dtype.kind not in "biuf" or np.isnan(places).any():
        raise ModelError(f"x must be a real number or an array of them, not {x!r}.")
    return places.astype(float)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Law(LawRecord, Result):
    """The law of one number. Each earlier time `t` is solved for when it is first asked for.

    Attributes:
        error: the largest estimated root-mean-square error of the distribution function at the horizon.
        converged: whether that is at most `tol`.
        tol, method, plan, cost, seconds, notes: as in `Solution`.
        component: the component of the state, or None for the law of an observable.
        horizon: the model's final time, or infinity for the stationary law.
    """

    _run_length: float = math.nan

    def _at(self, t: float | None) -> "Curve":
        if t is None or (np.isscalar(t) and t == self.horizon):
            return self._curves[self.horizon]
        if (times := within_horizon(t, self.horizon)).ndim:
            raise ModelError(
                "t must be one time, because each takes a solve of its own. Loop over the times."
            )
        if (when := float(times)) not in self._curves:
            problem, engine, budget = origin = self._solved(f"law at t = {when:g}")
            with origin.precision(), progress_bar(None, "law") as report:
                self._curves[when], error, found = engine.law(problem, when, budget.renewed(), report)
            announce(found, error, self.tol, stacklevel=4)
        return self._curves[when]

    def cdf(self, x: ArrayLike, t: float | None = None) -> Any:
        """P(X_t ≤ x), which never falls and stays within [0, 1]. By default t is the horizon."""
        return self._at(t).cdf(_places(x))[()]

    def density(self, x: ArrayLike, t: float | None = None) -> Any:
        """The density, with only those peaks that stand out from the error. It leaves out the atoms."""
        return self._at(t).density(_places(x))[()]

    def quantile(self, q: ArrayLike, t: float | None = None) -> Any:
        """The least x at which `cdf` reaches q."""
        levels = finite_array(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise ModelError(f"q is a probability from 0 to 1, such as 0.95, not {q!r}.")
        return self._at(t).quantile(levels)[()]

    def sample(self, count: int, *, key: jax.Array | int) -> np.ndarray:
        """`count` independent draws from the law at the horizon."""
        return self.quantile(
            np.random.default_rng(np.asarray(key_data_of(key))).random(whole(count, "count"))
        )

    def plot(self, title: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """The density with any atoms, and the `cdf`. Given `ax`, only the density is drawn, there.

        More quick runs add the density over time and, for a vector state, that of two components together.
        """
        from jaxmc._io.display.law_plot import plot_law

        drawn = None
        if (origin := self._origin) is not None and ax is None:
            with origin.precision():
                drawn = origin.engine.sketch(origin.problem, self.plan, self._run_length)
        return plot_law(self._at(None), self.horizon, self.component, drawn, title, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the model as JSON, for `jaxmc.load`; or to a `.csv` file, a table."""
        from jaxmc._io.files.result_file import write_law

        write_law(Path(path), self, as_table=Path(path).suffix.lower() == ".csv")

    def _page(self) -> Page:
        return law_page(self)

    def __repr__(self) -> str:
        return law_line(self)


def _scalar_equation(
    model: Model, observable: Observable | None, component: int
) -> tuple[Equation, int | None]:
    """The equation that observes one number, and the component of the state that this is, if any."""
    index = None
    equation = freeze(model, (lambda x: x) if observable is None else observable)
    if observable is None:
        index = chosen_component(component, equation.traits.state, "solve_law")
        equation = equation.observing(lambda t, x, m, p: x.reshape(-1)[index])
    elif component:
        raise ModelError("solve_law got both an observable and a component. Give one of them.")
    elif (size := equation.traits.observed.size) != 1:
        raise ModelError(
            f"solve_law needs an observable that returns one real number, but this one returns {size}. "
            "Solve for the law of each in turn."
        )
    return equation, index


def solve_law(
    model: Model,
    observable: Observable | None = None,
    *,
    tol: float,
    key: jax.Array | int,
    component: int = 0,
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
) -> Law:
    """The law of a scalar `observable`, or else of one `component` of the state, at the horizon.

    Its distribution function is within the root-mean-square error `tol` at every x. Under common noise it is
    the unconditional law. The other arguments, the warnings and the errors are those of `solve`.
    """
    budget, tol = Budget.of(devices, max_seconds, max_cost), positive(tol, "tol")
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
        equation, index = _scalar_equation(model, observable, component)
        problem = Problem.of(equation, Tolerance(np.full(1, tol), np.zeros(1)))
        engine, horizon = engine_for(problem, options, key, devices), float(model.horizon)
        with progress_bar(progress, "law") as report:
            curve, error, found = engine.law(problem, horizon, budget, report)
    return Law(
        error=error,
        converged=not found.shortfall,
        tol=tol,
        plan=found.diagnostics.plan,
        cost=found.cost,
        seconds=time.perf_counter() - budget.start,
        notes=announce(found, error, tol),
        component=index,
        horizon=horizon,
        _method=found.diagnostics.method,
        _origin=Origin(problem, engine, budget),
        _curves={horizon: curve},
        _run_length=found.run_length,
    )
