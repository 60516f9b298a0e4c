"""What an engine is asked to solve."""

import dataclasses
from typing import Self

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.values import is_traced
from jaxmc._model.equation import Equation
from jaxmc._problem.questions import Question, Times, Tolerance, question_of


@dataclasses.dataclass(frozen=True)
class Problem:
    """An equation, the times at which its observable is wanted, and the error that is allowed."""

    equation: Equation
    question: Question
    tolerance: Tolerance

    @staticmethod
    def of(equation: Equation, tolerance: Tolerance, times: object = None) -> "Problem":
        """The problem at the horizon, or at `times`. A `ModelError` says what is wrong with them."""
        refuse_traced((equation, times))
        return Problem(equation, question_of(equation), tolerance).at(
            None if times is None else Times.of(times)
        )

    def at(self, times: Times | None) -> Self:
        """The same problem at these times, if any are given. The equation then runs to the last."""
        if times is None:
            return self
        horizon = np.asarray(times.times[-1], self.equation.horizon.dtype)
        return dataclasses.replace(self, equation=self.equation.replace(horizon=horizon), question=times)


def refuse_traced(arguments: object) -> None:
    """Refuse a call under one of JAX's transformations."""
    if is_traced(arguments):
        raise ModelError(
            "solve chooses its sizes on the host, so it cannot run under jit, grad or vmap. "
            "Solve once, then transform jaxmc.simulate(model, observable, solution.plan, key)."
        )
