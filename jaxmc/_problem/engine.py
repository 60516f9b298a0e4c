"""The interface between the public calls and the numerical methods, and the choice of an engine."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._problem.budget import Budget
from jaxmc._problem.estimate import Diagnostics, Estimate
from jaxmc._problem.options import Options
from jaxmc._problem.plan import Plan
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Paths

if TYPE_CHECKING:
    from jaxmc._problem.curve import Curve

Report = Callable[[float, str], None]
"""A callback that takes the fraction of the work that is done, and a few words for a progress bar."""


class FinalLaw(NamedTuple):
    """The distribution function at one time, with its largest error."""

    curve: "Curve"
    error: float
    estimate: Estimate


class Sketch(NamedTuple):
    """The law at several times, as accurately as a picture needs."""

    times: np.ndarray
    curves: list["Curve"]
    cloud: tuple[np.ndarray, np.ndarray] | None
    """For a vector: final states by particle and component, and their masses."""


class History(Protocol):
    """The law of a solved model over time, frozen."""

    def mean_field(self, times: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        """Each interaction's m, at each pair of a time and a state."""

    def paths(self, key: object, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the states by path and time of independent particles that move under this law."""


class Engine(abc.ABC):
    """A family of numerical methods, with the caller's options, key and devices."""

    methods: ClassVar[tuple[str, ...]]
    """The values of `method` under which it is a candidate."""

    @abc.abstractmethod
    def __init__(self, options: Options, key: object, devices: object) -> None: ...

    @abc.abstractmethod
    def refusal(self, problem: Problem) -> str:
        """Why it cannot take the problem with these options, and what to change; or "" if it can."""

    @abc.abstractmethod
    def expected_cost(self, problem: Problem) -> float:
        """The order of magnitude of the work, in particle steps. It only ranks the engines."""

    @abc.abstractmethod
    def solve(self, problem: Problem, budget: Budget, report: Report) -> Estimate:
        """The answer to the tolerance, or the best one within the budget."""

    @abc.abstractmethod
    def law(self, problem: Problem, t: float, budget: Budget, report: Report) -> FinalLaw:
        """The law of a scalar observable at time t, which may be infinite."""

    @abc.abstractmethod
    def sketch(self, problem: Problem, plan: Plan, horizon: float) -> Sketch:
        """The law of a scalar observable from 0 to the horizon, for a problem that this plan solved."""

    @abc.abstractmethod
    def history(self, problem: Problem, plan: Plan, times: np.ndarray) -> History:
        """The law of the state through these times, for a problem that this plan solved."""

    @abc.abstractmethod
    def surrogate(
        self, problem: Problem, solved: Diagnostics, effort: int, report: Report
    ) -> tuple[Paths, np.ndarray]:
        """Cheap paths for a problem near one that was solved, and the observable's final standard deviation.

        They change smoothly with the parameters, so their differences give derivatives. Their error is
        independent of the solved one's, and its variance falls as 1/effort.
        """


def choose(engines: Sequence[Engine], problem: Problem) -> Engine:
    """The engine that expects the least work, of those that take the problem."""
    refusals = [engine.refusal(problem) for engine in engines]
    if all(refusals):
        raise ModelError(refusals[0])
    able = (engine for engine, refusal in zip(engines, refusals, strict=True) if not refusal)
    return min(able, key=lambda engine: engine.expected_cost(problem))
