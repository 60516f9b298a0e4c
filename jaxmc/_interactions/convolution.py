"""Interaction through a function of the difference of two particles."""

import dataclasses
from collections.abc import Callable

from jaxmc._interactions.moments import OfFunction


@dataclasses.dataclass(frozen=True)
class Convolution(OfFunction):
    """m = E k(x - Y, p)."""

    k: Callable[..., object]
    component: int | tuple[int, ...] | None = None

    leaves = ("k",)

    def operator(self, setting):
        raise NotImplementedError
