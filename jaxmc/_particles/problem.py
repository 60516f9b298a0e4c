"""A problem with the key and the devices that its particles use."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.devices.programs import program
from jaxmc._model.interactions.base import sums_pairs
from jaxmc._particles.randomness import DeterministicLaw, RandomLaw
from jaxmc._particles.scheme.probes import Expectation, Probe
from jaxmc._problem.plan import Plan
from jaxmc._problem.problem import Problem

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class ParticleProblem(Problem):
    """A problem, its randomness and devices, and what each run records of its clouds."""

    key_data: np.ndarray
    hardware: Hardware
    probe: Probe = dataclasses.field(default_factory=Expectation)

    @property
    def randomness(self) -> DeterministicLaw:
        return RandomLaw() if self.equation.traits.common_noises else DeterministicLaw()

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
        self, name: Hashable, function: Callable[..., Result], *arguments: object, brief: bool = False
    ) -> Callable[..., Result]:
        """Compile `function(equation, *arguments)`. The result takes the arguments, and returns NumPy arrays.

        It compiles in the background. Equations that differ only in their numbers share it. One that
        runs only `brief`ly is not optimised.
        """
        leaves, structure = self._flat

        def flat(leaves: list[jax.Array], *arguments: object) -> Result:
            return function(jax.tree.unflatten(structure, leaves), *arguments)

        hardware = self.hardware.quick_to_compile if brief else self.hardware
        return functools.partial(program((name, structure), flat, hardware, leaves, *arguments), leaves)
