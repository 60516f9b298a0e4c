"""The protocol that every interaction follows."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from jaxmc._interactions.grid import Grid
from jaxmc._interactions.summary import Summaries


class Setting(NamedTuple):
    """What an interaction may know about the run that uses it."""

    params: Any
    state: tuple[int, ...]
    grid: Grid | None
    slots: int
    """How many blocks a cloud must have room for."""


class Operator(NamedTuple):
    """An interaction inside a run."""

    summarise: Callable[[Array, Array, Any], Summaries]
    """(particles, weights, slot) -> summary, linear in the weights."""
    evaluate: Callable[[Summaries, Array], Any]
    """(prepared summary, one state x) -> m."""
    prepare: Callable[[Summaries], Summaries] = lambda summary: summary
    """Linear work that all particles share, such as applying a kernel to a grid table."""


@dataclasses.dataclass(frozen=True)
class Interaction(abc.ABC):
    """m = E term(x, Y, p), where Y has the law of the solution."""

    pairwise = True
    """Whether m depends on x, so that without a grid it costs a sum over all pairs."""

    @abc.abstractmethod
    def term(self, x: Array, y: Array, params: Any) -> Array:
        """What one particle at y contributes to m at x."""

    @abc.abstractmethod
    def operator(self, setting: Setting) -> Operator:
        """How to summarise a cloud and evaluate the summary."""

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        """Cells per axis at each grid resolution on offer, coarsest first."""
        return ()

    def on_grid(self, state: tuple[int, ...], grid: Grid | None) -> bool:
        """Whether this interaction uses `grid`. Past its finest resolution it sums directly."""
        return grid is not None and grid.resolution < len(self.grid_cells(state))


def members(interaction: Any) -> list[Interaction]:
    """The interactions in one, in a dict of them, or in None."""
    return jax.tree.leaves(interaction)


def sums_pairs(interaction: Any, state: tuple[int, ...], grid: Grid | None) -> bool:
    """Whether a step costs the square of the number of particles."""
    return any(one.pairwise and not one.on_grid(state, grid) for one in members(interaction))


def joint_operator(interaction: Any, setting: Setting) -> Operator:
    """One operator for a dict of interactions; its m is a dict with the same keys."""
    parts, structure = jax.tree.flatten(interaction)
    operators = [part.operator(setting) for part in parts]
    return Operator(
        summarise=lambda cloud, weights, slot: [one.summarise(cloud, weights, slot) for one in operators],
        evaluate=lambda summaries, x: jax.tree.unflatten(
            structure, [one.evaluate(summary, x) for one, summary in zip(operators, summaries, strict=True)]
        ),
        prepare=lambda summaries: [
            one.prepare(summary) for one, summary in zip(operators, summaries, strict=True)
        ],
    )
