"""The protocol that every interaction follows."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.tracing.function import Function
from jaxmc._jax.tracing.part import Part
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._model.interactions.detail import Detail, Sampled
from jaxmc._model.interactions.grid import Grid
from jaxmc._model.interactions.line import Line, LineOperator
from jaxmc._model.interactions.summary import Summary, accumulate, empty_sum

Prepared: TypeAlias = PyTree[Array]
"""A summary, ready to be evaluated."""


class Setting(NamedTuple):
    """What an interaction may know about the run that uses it."""

    params: list[Array]
    state: tuple[int, ...]
    grid: Grid | None
    hardware: Hardware
    periods: tuple[tuple[Array, Array] | None, ...]
    """By component, the ends of the interval on which it wraps round."""
    walls: tuple[tuple[tuple[Array, Array], ...], ...]
    """By component, the ends of each interval in which walls hold it."""


class Cloud(NamedTuple):
    """Weighted particles at one time."""

    t: Float[Array, ""]
    states: Float[Array, "*state n"]
    masses: Float[Array, " n"]
    losses: Float[Array, " n"] | None = None
    """Each particle's rate of absorption or reset over the last step."""


class Operator(NamedTuple):
    """How a run computes one interaction: m(x) = evaluate(prepare(summarise(cloud)), x)."""

    summarise: Callable[[Cloud], Summary]
    """It is linear in the masses."""
    evaluate: Callable[[Prepared, Array], Array]
    """It gives m at one state."""
    prepare: Callable[[Summary, Array], Prepared] = lambda summary, t: summary
    """It does the work that all particles share at time t, such as applying a kernel to a grid table."""
    deal: Callable[[Prepared, Int[Array, ""], Array], Prepared] | None = None
    """(prepared, a block's number, random bits) -> a part for each particle, if they do not all share one."""
    concentration: Callable[[Summary, Array], Array] | None = None
    """(summary, step length) -> the largest share of the mass in one cell or step. See `Singularity`."""


class Singularity(NamedTuple):
    """How an equation can cease to have a solution: a share of the mass gathers in one place or instant.

    The sign of it is that the operator's `concentration` does not fall when the runs are refined.
    """

    source: str
    """What is refined: "steps" or "grid"."""
    message: str
    """A format string, with places for the {share} and the time {t}."""


class Interaction(Part, abc.ABC):
    """How m depends on the law."""

    pointwise: ClassVar[bool] = True
    """Whether m depends on x, so that without a grid it costs a sum over all pairs."""
    exact_pairs: ClassVar[bool] = True
    """Whether that sum has no bias of its own. If it has, it serves only to find where a grid must lie."""
    checks_grid: ClassVar[bool] = False
    """Whether to compare a grid with that sum. Two grids that both miss a narrow kernel would agree."""
    has_edges: ClassVar[bool] = False
    """Whether its grid covers little more than the clouds that it was fitted to."""
    pairs_on_line: ClassVar[bool] = False
    """Whether on a line it holds a matrix between all pairs of nodes."""
    needs_losses: ClassVar[bool] = False
    needs_probability: ClassVar[bool] = False
    """Whether m has no meaning for a signed measure."""
    singularity: ClassVar[Singularity | None] = None

    def frozen(self, tracer: Tracer) -> Self:
        """A checked copy whose functions are traced. Only that copy runs."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of m. A complex m has its real and imaginary parts along a first axis."""
        return ()

    @property
    def is_complex(self) -> bool:
        return False

    @property
    def is_rough(self) -> bool:
        """Whether m can have a jump or a kink even though the law is smooth."""
        return False

    def nudged(self, by: np.ndarray) -> "Interaction":
        """The interaction with these amounts added to the entries of m, if that does not depend on x."""
        return self

    @abc.abstractmethod
    def operator(self, setting: Setting) -> Operator:
        """How to summarise a cloud and evaluate the summary."""

    @abc.abstractmethod
    def on_line(self, line: Line, params: list[Array]) -> LineOperator:
        """How to compute m for a scalar state, from masses at the nodes of a line."""

    @property
    def integrand(self) -> Function | None:
        """The function of (y, p) that it averages, if there is one. A mesh must resolve it."""
        return None

    def grid_cells(self, state: tuple[int, ...]) -> tuple[int, ...]:
        """Cells per axis at each grid resolution on offer, coarsest first."""
        return ()

    def fitted(self, grid: Grid, clouds: Float[np.ndarray, "times n d"], horizon: float) -> Grid:
        """The grid with what this interaction adds to it, fitted to a pilot run's clouds at even times."""
        return grid

    def detail(self, sample: Sampled, setting: Setting) -> Detail:
        """What a cloud at the horizon shows of m's structure within the grid's cells. See `detail.py`."""
        return np.zeros((0, 0))

    def ignores_detail(self, setting: Setting) -> bool:
        """Whether m is smooth across a cell after all, however the mass lies within it."""
        return False

    def blame(self, states: np.ndarray, params: list[Array]) -> str:
        """A message, if this interaction is singular at these states so that no time step resolves it."""
        return ""

    def on_grid(self, state: tuple[int, ...], grid: Grid | None) -> bool:
        """Whether this interaction uses `grid`. Past its finest resolution it sums directly."""
        return grid is not None and grid.resolution < len(self.grid_cells(state))


def sums_pairs(interactions: Sequence[Interaction], state: tuple[int, ...], grid: Grid | None) -> bool:
    """Whether a step costs the square of the number of particles."""
    return any(one.pointwise and not one.on_grid(state, grid) for one in interactions)


class Operators:
    """The operators of all of a model's interactions. Each method takes or gives a list, one for each."""

    def __init__(self, interactions: Sequence[Interaction], setting: Setting) -> None:
        self.interactions, self.setting = interactions, setting
        self._all = [one.operator(setting) for one in interactions]

    def summarise(self, cloud: Cloud) -> list[Summary]:
        return [one.summarise(cloud) for one in self._all]

    def prepare(self, summaries: list[Summary], t: Array) -> list[Prepared]:
        return [one.prepare(summary, t) for one, summary in zip(self._all, summaries, strict=True)]

    def of_cloud(self, cloud: Cloud) -> list[Prepared]:
        """The prepared summaries of one block that stands for the whole law."""
        summaries = self.summarise(cloud._replace(masses=cloud.masses / cloud.masses.sum()))
        return self.prepare(accumulate(empty_sum(summaries, 1), summaries, 0), cloud.t)

    def deal(
        self, field: list[Prepared], block: Array, bits: Array
    ) -> tuple[list[Prepared], list[int | None]]:
        """The prepared summaries for one block of particles, and their `in_axes` for `vmap` over it."""
        pairs = zip(self._all, field, strict=True)
        dealt = [one.deal(part, block, bits) if one.deal else part for one, part in pairs]
        return dealt, [-1 if one.deal else None for one in self._all]

    def concentrations(self, summaries: list[Summary], h: Array) -> list[Array | None]:
        pairs = zip(self._all, summaries, strict=True)
        return [one.concentration(summary, h) if one.concentration else None for one, summary in pairs]

    def evaluate(self, field: list[Prepared], x: Array) -> list[Array]:
        return [one.evaluate(part, x) for one, part in zip(self._all, field, strict=True)]
