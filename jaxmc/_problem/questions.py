"""What is held to the tolerance: the value at the horizon, at given times, or in the long run."""

import abc
import dataclasses
import functools
import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.structure import Structure
from jaxmc._jax.tracing.values import finite_array, float_type
from jaxmc._model.equation import Equation

Paths = Float[np.ndarray, "times groups entries"]

RECORDS = 64
"""A path is reported on this many intervals, unless the question needs others."""

_MOST_TIMES = 4096


class Tolerance(NamedTuple):
    """Each entry is held to max(absolute, relative × its size)."""

    absolute: np.ndarray
    relative: np.ndarray
    structure: Structure | None = None

    @classmethod
    def of(cls, tol: object, rtol: object, structure: Structure) -> "Tolerance":
        if tol is None and rtol is None:
            raise ModelError("Say how accurate the answer must be: give tol, rtol or both, as in tol=1e-3.")
        absolute, relative = (
            np.zeros(structure.size) if given is None else structure.spread(given, name)
            for name, given in (("tol", tol), ("rtol", rtol))
        )
        for name, given, own, other in (("tol", tol, absolute, relative), ("rtol", rtol, relative, absolute)):
            valid = np.isfinite(own) & (own >= 0) & (np.maximum(own, other != 0) > 0)
            if given is not None and (isinstance(given, bool) or not valid.all()):
                raise ModelError(
                    f"{name} must be one positive, finite number, or one for each entry, not {given!r}."
                )
        return cls(absolute, relative, structure)

    def allowed(self, value: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """The error allowed in each real number. The two of a complex entry share its tolerance."""
        if self.structure is None:
            return self.absolute + 0 * value
        size, share = self.structure.magnitude(value), self.structure.magnitude(np.ones(self.structure.size))
        return np.maximum(np.maximum(self.absolute, self.relative * np.maximum(size, noise)) / share, 1e-100)


class Question(abc.ABC):
    """Which values the tolerance covers. A run *records* the answer at some times; these pick from them."""

    records = RECORDS
    fewest_steps = 1
    needs_even_steps = False
    watches_state = False
    """Whether runs must show that the state has settled, besides the answer."""

    def knots(self, horizon: float) -> np.ndarray:
        """Times that every run passes through."""
        return np.array([0, horizon], float_type())

    def rows(self, knots: np.ndarray, recorded: int) -> slice | np.ndarray:
        """Which records form the path, for a run with these knots and recorded intervals."""
        return slice(recorded + 1)

    def shrunk(self, share: float) -> "Question":
        """The same question about a horizon that is this share of the present one."""
        return self

    @abc.abstractmethod
    def held(self, paths: Paths) -> Paths:
        """The values that are held to the tolerance, by time, group and entry."""

    def held_errors(self, errors: np.ndarray) -> np.ndarray:
        """What an error in each entry, at every time, does to the held values."""
        return errors


@dataclasses.dataclass(frozen=True)
class Final(Question):
    """The tolerance covers the value at the horizon."""

    def held(self, paths: Paths) -> Paths:
        return paths[-1:]


@dataclasses.dataclass(frozen=True, eq=False)
class Times(Question):
    """The tolerance covers given times. Every run has steps that end on them, so nothing is interpolated."""

    times: np.ndarray

    @classmethod
    def of(cls, given: object) -> "Times":
        times = np.atleast_1d(finite_array(given, "times"))
        if times.ndim > 1 or not 0 < len(times) <= _MOST_TIMES:
            raise ModelError(
                f"times must be a list of 1 to {_MOST_TIMES} times, but it has shape {times.shape}."
            )
        if (times < 0).any():
            raise ModelError(f"times holds {times.min():g}, but the model starts at 0. Give times from 0 on.")
        if (np.diff(times) < 0).any():
            raise ModelError(
                "times must be in increasing order, since the model runs to the last. Sort them."
            )
        return cls(times)

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The times, subdivided until the intervals number a power of two and none exceeds 3 × their mean."""
        ends = np.unique([0.0, *self.times]) if self.times[-1] else np.zeros(2)
        heap = [(start - end, 1, start, end) for start, end in itertools.pairwise(ends)]
        heapq.heapify(heap)
        count = len(heap)
        while count & (count - 1) or -heap[0][0] * count > 3 * ends[-1]:
            _, pieces, start, end = heap[0]
            heapq.heapreplace(heap, ((start - end) / (pieces + 1), pieces + 1, start, end))
            count += 1
        cuts = (np.linspace(start, end, pieces + 1)[1:] for _, pieces, start, end in heap)
        return np.sort(np.concatenate([[0.0], *cuts]))

    @property
    def records(self) -> int:  # type: ignore[override]
        return len(self.nodes) - 1

    @property
    def fewest_steps(self) -> int:  # type: ignore[override]
        return self.records

    def knots(self, horizon: float) -> np.ndarray:
        return self.nodes.astype(float_type())

    def rows(self, knots: np.ndarray, recorded: int) -> slice | np.ndarray:
        if recorded == self.records:
            return slice(recorded + 1)
        return np.searchsorted((knots[1:] + knots[:-1].astype(float)) / 2, self.nodes)

    def shrunk(self, share: float) -> Question:
        return Times(self.times * share)

    def held(self, paths: Paths) -> Paths:
        return paths[np.searchsorted(self.nodes, self.times)]


def window(paths: Paths, halvings: int) -> Paths:
    """The records in (T/2, T], where T is the run's length halved this many times."""
    last = (len(paths) - 1) >> halvings
    return paths[last // 2 + 1 : last + 1]


@dataclasses.dataclass(frozen=True)
class Stationary(Question):
    """The tolerance covers the time average over the second half of a run, whose length the solver finds."""

    records: int = 256
    fewest_steps = 8
    needs_even_steps = True
    watches_state = True

    def held(self, paths: Paths) -> Paths:
        return window(paths, 0).mean(0, keepdims=True)


def question_of(equation: Equation) -> Question:
    """The question about the equation's own horizon."""
    if not math.isinf(equation.horizon):
        return Final()
    # A flux is noisy from one step to the next, so its average should skip few of them.
    return Stationary(1024) if any(one.needs_losses for one in equation.interactions) else Stationary()
