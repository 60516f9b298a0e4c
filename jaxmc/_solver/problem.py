"""An equation, a question and a key, checked and ready to run."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np

from jaxmc._equation.equation import Equation
from jaxmc._equation.plan import Plan
from jaxmc._errors import ModelError
from jaxmc._hardware.hardware import Hardware
from jaxmc._hardware.programs import program
from jaxmc._interactions.base import sums_pairs
from jaxmc._scheme.keys import key_words
from jaxmc._scheme.probes import Expectation, Probe
from jaxmc._solver.questions import Question, Times, Tolerance, question_of
from jaxmc._tracing.values import is_traced

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Problem:
    """What is to be estimated, and where."""

    equation: Equation
    question: Question
    tolerance: Tolerance
    words: np.ndarray
    hardware: Hardware
    probe: Probe = dataclasses.field(default_factory=Expectation)

    @classmethod
    def of(
        cls,
        equation: Equation,
        tolerance: Tolerance,
        key: object,
        devices: object = None,
        times: object = None,
    ) -> "Problem":
        """The problem, or a `ModelError` that says what is wrong with it."""
        if is_traced((equation, key, times)):
            raise ModelError(
                "solve chooses its sizes on the host, so it cannot run under jit, grad or vmap. "
                "Solve once, then transform jaxmc.simulate(model, observable, solution.plan, key)."
            )
        question = question_of(equation, times)
        if isinstance(question, Times):
            equation = equation.replace(horizon=np.asarray(question.times[-1], equation.horizon.dtype))
        return cls(equation, question, tolerance, np.asarray(key_words(key)), Hardware.of(devices).tuned)

    def pairs(self, plan: Plan) -> bool:
        """Whether the plan sums over all pairs."""
        return sums_pairs(self.equation.interactions, self.equation.traits.state, plan.grid)

    @functools.cached_property
    def meshed(self) -> bool:
        """Whether some interaction has no exact direct sum, and so needs a grid."""
        return not all(one.exact_pairs for one in self.equation.interactions)

    @functools.cached_property
    def _flat(self) -> tuple[list[np.ndarray], jax.tree_util.PyTreeDef]:
        leaves, structure = jax.tree.flatten(self.equation)
        is_key = (jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves)
        return [
            leaf if key else np.asarray(leaf) for leaf, key in zip(leaves, is_key, strict=True)
        ], structure

    def compiled(
        self, name: Hashable, function: Callable[..., Result], *arguments: object
    ) -> Callable[..., Result]:
        """`function(equation, *arguments)` for these shapes, as a function of the rest that returns NumPy.

        It compiles in the background. Equations that differ only in their numbers share it.
        """
        leaves, structure = self._flat

        def flat(leaves: list[jax.Array], *arguments: object) -> Result:
            return function(jax.tree.unflatten(structure, leaves), *arguments)

        return functools.partial(program((name, structure), flat, self.hardware, leaves, *arguments), leaves)
