"""The data of a result, which displays and files read. `Solution` and `Law` describe the fields."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmc._jax.tracing.structure import Structure
from jaxmc._problem.estimate import Iterations, Levels
from jaxmc._problem.plan import Plan

if TYPE_CHECKING:
    from jaxmc._problem.curve import Curve


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Record:
    converged: bool
    tol: Any
    plan: Plan
    cost: float
    seconds: float
    notes: tuple[str, ...]
    _method: str = ""

    @property
    def method(self) -> str:
        """The method that ran. Under "fokker-planck" no particles did, and `plan` is only a suggestion."""
        return self._method or self.plan.method

    @property
    def _on_mesh(self) -> bool:
        return self.method != self.plan.method


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SolutionRecord(Record):
    rtol: Any = None
    times: np.ndarray
    path: Any
    path_error: Any
    error_sources: dict[str, Any]
    replicates: int
    levels: Levels
    iterations: Iterations
    _degrees_of_freedom: int
    _structure: Structure
    _whole_path: bool = False
    _conditional: tuple[np.ndarray, np.ndarray] | None = None

    def _flat(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """A label for each real number, and the path and its error by time and number."""
        form = self._structure
        return (
            form.labels(),
            np.asarray(form.pack(self.path)),
            np.asarray(form.magnitude(form.pack(self.path_error))),
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LawRecord(Record):
    error: float
    component: int | None
    horizon: float
    _curves: dict[float, "Curve"]
