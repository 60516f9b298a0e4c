"""What a solution and a law share."""

import abc
import contextlib
import copy
import dataclasses
import warnings
from typing import NamedTuple, Self

import numpy as np

from jaxmc._errors import ConvergenceWarning, ModelError
from jaxmc._io.display.text import Page
from jaxmc._jax.devices.programs import precision
from jaxmc._problem.budget import Budget
from jaxmc._problem.engine import Engine
from jaxmc._problem.estimate import Estimate
from jaxmc._problem.problem import Problem


def announce(found: Estimate, error: float, allowed: float, stacklevel: int = 3) -> tuple[str, ...]:
    """The notes on an estimate, after a warning for each."""
    notes = list(found.notes)
    if found.shortfall:
        notes.append(f"Not converged: {found.shortfall}. The error is {error:.2g}, above tol={allowed:.3g}.")
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=stacklevel)
    if not (finite := np.isfinite(found.path).all(1)).all():
        when = found.times[finite.argmin()]
        notes.append(f"The observable is not finite at t = {when:g}, so the path has gaps.")
        warnings.warn(notes[-1], RuntimeWarning, stacklevel=stacklevel)
    return tuple(notes)


class Origin(NamedTuple):
    """How a result was found, so that further questions can be put to the same model."""

    problem: Problem
    engine: Engine
    budget: Budget

    def precision(self) -> contextlib.AbstractContextManager[object]:
        """The precision that the model was traced in, whatever JAX's setting is by now."""
        return precision(self.problem.equation.horizon.dtype == np.float64)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(abc.ABC):
    """It keeps the model as it was when solved. So does a copy, but a file or a pickle does not."""

    _origin: Origin | None = None

    def _solved(self, wanted: str) -> Origin:
        if self._origin is None:
            kind = type(self).__name__.lower()
            raise ModelError(f"A loaded {kind} holds no model, so it has no {wanted}. Solve the model again.")
        return self._origin

    @abc.abstractmethod
    def _page(self) -> Page: ...

    def __str__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()

    def __getstate__(self) -> dict[str, object]:
        return {one.name: getattr(self, one.name) for one in dataclasses.fields(self)} | {"_origin": None}

    def __copy__(self) -> Self:
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return type(self)(**copy.deepcopy(self.__getstate__(), memo) | {"_origin": self._origin})  # type: ignore[arg-type]
