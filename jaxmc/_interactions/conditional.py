"""Interaction through the law near a particle's own state."""

import dataclasses
from collections.abc import Callable

from jaxmc._interactions.base import Interaction
from jaxmc._interactions.moments import OfFunction


@dataclasses.dataclass(frozen=True)
class Conditional(OfFunction):
    """m = E[f(Y, p) given Y[given] = x[given]]."""

    f: Callable[..., object]
    given: int = 0

    leaves = ("f",)

    def operator(self, setting):
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Density(Interaction):
    """m = the law's density at x."""

    component: int | None = None

    def operator(self, setting):
        raise NotImplementedError
