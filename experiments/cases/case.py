"""A model, a question about it, and the answer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxmc


@dataclasses.dataclass(frozen=True)
class Case:
    """Attributes:
    group: the kind of case.
    model: makes the model.
    reference: finds the answer without particles, or recalls it where that is slow.
    source: how the answer was found.
    question: `observable`, `statistic`, `times` or `rtol`, as `solve` takes them.
    tol: the tolerance that `solve` is asked for.
    """

    group: str
    model: Callable[[], jaxmc.Model]
    reference: Callable[[], Any]
    source: str
    question: dict[str, Any] = dataclasses.field(default_factory=dict)
    tol: Any = 1e-3

    def __post_init__(self) -> None:
        # The same functions every time, so that a timing never includes a second compilation.
        vars(self)["model"] = functools.cache(self.model)

    @functools.cached_property
    def answer(self) -> Any:
        """The true `.value`; or the true `.path`, if the question has `times`."""
        return self.reference()

    def solve(self, key: Any, **options: Any) -> jaxmc.Solution:
        return jaxmc.solve(
            self.model(), key=key, **{"tol": self.tol, "progress": False} | self.question | options
        )

    def compare(self, found: Any) -> tuple[Any, Any, Any]:
        """What a solve found, its error and the truth, for a question whose answer is one array."""
        if "times" in self.question:
            return found.path, found.path_error, self.answer
        return found.value, found.error, self.answer


@dataclasses.dataclass(frozen=True, kw_only=True)
class LawCase(Case):
    """A question for `solve_law`, whose answer is a SciPy distribution.

    Attributes:
        places: where the distribution function is compared.
        density_at: where the density is compared.
    """

    places: np.ndarray
    density_at: float

    def solve(self, key: Any, **options: Any) -> Any:
        return jaxmc.solve_law(
            self.model(), key=key, **{"tol": self.tol, "progress": False} | self.question | options
        )

    def compare(self, found: Any) -> tuple[Any, Any, Any]:
        return found.cdf(self.places), found.error, self.answer.cdf(self.places)
