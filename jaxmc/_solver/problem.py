"""A model, an observable and a key, checked and ready to run."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxmc._equation.inspection import Traits, inspect_model, observable_of
from jaxmc._equation.model import Model, Observable, numeric
from jaxmc._equation.plan import Plan
from jaxmc._equation.values import is_traced
from jaxmc._errors import ModelError
from jaxmc._interactions.base import sums_pairs
from jaxmc._scheme.keys import key_words
from jaxmc._scheme.probes import Expectation, Probe

_PROGRAMS: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_MOST_PROGRAMS = 64

# Wide vectors, and no threads within a loop: a block is too small to share, and replicates use the cores.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def compile_tuned(lowered: Any) -> Any:
    """The executable of a lowered program, with the options that suit a batch of replicates."""
    if jax.default_backend() == "cpu":
        # The options only tune, and another version of XLA may not know them.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_CPU_OPTIONS)
    return lowered.compile()


@dataclasses.dataclass(frozen=True)
class Problem:
    """What is to be estimated."""

    model: Model
    observable: Observable
    traits: Traits
    words: np.ndarray
    probe: Probe = dataclasses.field(default_factory=Expectation)

    @classmethod
    def of(cls, model: Model, observable: Observable | None, key: Any) -> "Problem":
        """The problem, or a `ModelError` that says what is wrong with it."""
        if is_traced((model, key)):
            raise ModelError(
                "solve chooses its sizes on the host, so it cannot run under jit, grad or vmap. "
                "Solve once, then transform jaxmc.simulate(model, observable, solution.plan, key)."
            )
        model = numeric(model)
        observable = observable_of(model, observable)
        return cls(model, observable, inspect_model(model, observable), np.asarray(key_words(key)))

    def pairs(self, plan: Plan) -> bool:
        """Whether the plan sums over all pairs."""
        return sums_pairs(self.model.interaction, self.traits.state, plan.grid)

    def compiled(self, name: Hashable, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        """`function(model, *arguments)`, compiled for these shapes, as a function of the arguments.

        Programs are filed under what the model's functions compute and not under their identity.
        So a lambda written anew compiles nothing, and a changed global variable is noticed.
        """
        structure: Any
        leaves, structure = jax.tree.flatten(self.model)
        flat, shape = jax.tree.flatten((leaves, arguments))
        types = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in flat)
        label: Any = (name, self.traits, shape, types, str(jax.default_device.value))
        if label not in _PROGRAMS:

            def program(leaves: list[Any], *arguments: Any) -> Any:
                return function(structure.unflatten(leaves), *arguments)

            _PROGRAMS[label] = compile_tuned(jax.jit(program).lower(leaves, *arguments))
            if len(_PROGRAMS) > _MOST_PROGRAMS:
                _PROGRAMS.popitem(last=False)
        _PROGRAMS.move_to_end(label)
        executable = _PROGRAMS[label]
        return lambda *arguments: executable(leaves, *arguments)
