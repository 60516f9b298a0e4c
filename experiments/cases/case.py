"""A model, a question about it, and the answer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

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
