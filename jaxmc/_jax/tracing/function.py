"""A user's function after tracing: a program, and the numbers that were written in it."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, ArrayLike

from jaxmc._jax.internals import Idiom, idioms, is_polynomial, switch
from jaxmc._jax.keys import mix
from jaxmc._jax.tracing.dependence import Dependence, dependence
from jaxmc._jax.tracing.evaluation import run
from jaxmc._jax.tracing.part import Part
from jaxmc._jax.tracing.program import Program, is_key, linearise


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function(Part):
    """A traced function that takes one particle's arguments by position, and returns one real array.

    Its numbers are leaves, so functions that differ only in them share compiled code.
    """

    constants: tuple[ArrayLike, ...]
    program: Program
    names: tuple[str, ...]
    """For each array among the arguments, the name of the argument that it belongs to."""
    shape: tuple[int, ...]
    is_complex: bool
    """Whether the leading axis holds the real and the imaginary part."""
    partitionable: bool
    """The setting of `jax_threefry_partitionable`, which changes what a key draws."""
    series: bool = False
    given: tuple[str, ...] | None = None
    """Like `names`, for the arguments of a call, if that passes more than the function was traced with."""

    leaves: ClassVar = ("constants",)

    @classmethod
    def of(cls, jaxpr: ClosedJaxpr, names: tuple[str, ...], is_complex: bool = False) -> "Function":
        """The function that a jaxpr with one result computes."""
        constants: list[ArrayLike] = []
        program = linearise(jaxpr, constants)
        shape, partitionable = jaxpr.out_avals[0].shape, jax.threefry_partitionable.value
        return cls(tuple(constants), program, names, shape, is_complex, partitionable)

    def _arrays(self, arguments: object) -> list[Array]:
        arrays = jax.tree.leaves(arguments)
        if self.given is None:
            return arrays
        return [one for one, name in zip(arrays, self.given, strict=True) if name in self.names]

    def __call__(self, *arguments: object) -> Array:
        return _call(self, self._arrays(arguments))

    def _dependence(self, names: tuple[str, ...]) -> Dependence:
        return dependence(self.program, tuple(i for i, name in enumerate(self.names) if name in names))

    def reads(self, name: str) -> bool:
        """Whether the result depends on this argument. It depends on none that it does not take."""
        return self._dependence((name,)) > Dependence.NONE

    def reads_part(self, index: int, name: str = "m") -> bool:
        """Whether the result depends on `m[index]`, or on that entry of another list."""
        return name in self.names and bool(dependence(self.program, (self.names.index(name) + index,)))

    def rough(self, *names: str) -> bool:
        """Whether the result may have a jump, a kink or a fractional power in these arguments."""
        return self._dependence(names) >= Dependence.ROUGH

    def jumps(self, *names: str) -> bool:
        """Whether the result may be discontinuous in these arguments."""
        return self._dependence(names) == Dependence.JUMPS

    @property
    def is_polynomial(self) -> bool:
        return all(is_polynomial(step.equation) for step in self.program.steps)

    def regime(self, *arguments: object) -> Array:
        """A hash of the side that the arguments are on, of each comparison, kink and zero in the function.

        A narrow pulse has an edge, or a difference such as t - t₀ that is 0 at its centre. So the hash
        differs between points on its two sides, although the function's values do not.
        """
        total = jnp.zeros((), jnp.uint32)

        def watch(*step: Any) -> None:
            nonlocal total
            if (side := switch(*step)) is not None:
                sides = jnp.ravel(side).astype(jnp.int32).astype(jnp.uint32)
                total = mix(
                    total
                    + (sides * mix(jnp.arange(1, len(sides) + 1, dtype=jnp.uint32))).sum(dtype=jnp.uint32)
                )

        run(self.program, self.constants, False, *self._arrays(arguments), watch=watch)
        return total

    def shows(self, idiom: Idiom) -> bool:
        """Whether the function can be seen to do this."""
        return idiom in idioms(self.program.equations())

    def with_series(self) -> "Function":
        """The same function with sin and cos as series, which are faster on a CPU."""
        return self.replace(series=True)

    def __repr__(self) -> str:
        return f"Function({', '.join(dict.fromkeys(self.names))}) -> {self.shape}"


@functools.partial(jax.jit, inline=True)
def _call(function: Function, arrays: list[Array]) -> Array:
    wanted = function.program.arguments
    if [one.shape for one in arrays] != [one.shape for one in wanted]:
        shapes = [(name, one.shape) for name, one in zip(function.names, wanted, strict=True)]
        raise TypeError(f"A function traced for {shapes} got shapes {[one.shape for one in arrays]}.")
    inputs = [
        one if is_key(one) else one.astype(aval.dtype) for one, aval in zip(arrays, wanted, strict=True)
    ]
    with jax.threefry_partitionable(function.partitionable):
        return jnp.asarray(run(function.program, function.constants, function.series, *inputs)[0])


def functions_in(tree: object) -> list[Function]:
    """Every function in a pytree."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Function))
    return [leaf for leaf in leaves if isinstance(leaf, Function)]
