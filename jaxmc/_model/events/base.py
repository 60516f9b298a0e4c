"""The protocol that every event follows. All of it is written for one particle."""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from jaxmc._errors import ModelError
from jaxmc._jax.keys import KeyData, as_key, centred, mix, threefry
from jaxmc._jax.tracing.part import Part
from jaxmc._jax.tracing.tracer import Tracer

Mark: TypeAlias = PyTree[Array]
"""What an event remembers about a particle."""

_STRAY = 0.01
"""More than this share of the initial law beyond a wall is taken for a mistake, and less for a far tail."""


class Move(NamedTuple):
    """A step, seen as a Brownian bridge from `start` to `end`."""

    t: Float[Array, ""]
    h: Float[Array, ""]
    m: list[Array]
    params: list[Array]
    origin: Float[Array, "*state"]
    """Where the last step ended. It differs from `start` after a jump."""
    start: Float[Array, "*state"]
    end: Float[Array, "*state"]
    noise: Float[Array, "*state"]
    """The diffusion increment, σ ΔW."""
    variance: Float[Array, "*state"]
    """The variance of that in each component."""
    drift: Callable[[Array], Array]
    """The drift at another state, for this t and m."""
    variance_at: Callable[[Array], Array]
    """The same for the variance."""
    lost: Float[Array, ""]
    """The expected number of absorptions and resets in it."""
    rounded: Float[Array, "*state"] | None = None
    """In a compensated run, what rounding has taken from `end`."""

    def shifted(self, by: Array) -> "Move":
        end = self.end + by
        rounded = None if self.rounded is None else self.rounded + (by - (end - self.end))
        return self._replace(start=self.start + by, end=end, rounded=rounded)


class ParticleKey(NamedTuple):
    """One particle's random numbers for one event.

    Numbers for a particle's n-th jump or reset are addressed by n, not by the step. So runs with different
    steps share them, which couples the fine and the coarse path.
    """

    key_data: KeyData
    particle: UInt32[Array, ""]
    step: UInt32[Array, ""]

    def uniform(self, label: Array) -> Array:
        """A uniform number on (0, 1), which is the same whenever the label is."""
        own = mix(self.particle ^ self.key_data[0]) + label.astype(jnp.uint32) * np.uint32(0x9E3779B9)
        return jnp.minimum(
            centred(mix(mix(own) ^ self.key_data[1])) / 2 + 0.5, 1 - jnp.finfo(jnp.result_type(float)).epsneg
        )

    def jax_key(self, label: Array) -> Array:
        return as_key(jnp.stack(threefry(self.key_data, self.particle, label.astype(jnp.uint32))))


class End(NamedTuple):
    """A wall as a boundary condition, for the density of a scalar state. By default it reflects."""

    place: float
    loses: bool = False
    """Whether the density is 0 there, and what arrives counts in the flux."""
    landing: float | None = None
    """Where that mass goes on from. If nowhere, it stays on the wall."""
    wraps: bool = False
    """Whether the two ends are one point of a circle."""


class Event(Part, abc.ABC):
    """Something that changes a step after the scheme has taken it."""

    turn: ClassVar[int] = 1
    """Within a step, events act in increasing order of this number."""
    loses: ClassVar[bool] = False
    """Whether `Flux` counts it."""
    differentiable: ClassVar[bool] = False
    """Whether a path's derivative in the parameters averages to the derivative of the law."""
    may_be_rare: ClassVar[bool] = False
    """Whether `hastened` favours it."""
    hazard: ClassVar[str] = ""
    """A phrase for error messages, on how it can make a run non-finite however short the steps are."""

    @abc.abstractmethod
    def frozen(self, tracer: Tracer) -> Self:
        """A checked copy whose functions are traced. Only that copy runs."""

    @property
    def clocks(self) -> int:
        """How many uniform numbers it needs at the start, to set the clocks that decide when it acts."""
        return 0

    def guards(self) -> set[tuple[int, str]]:
        """Each component that it bounds, with the side: "low" or "high"."""
        return set()

    def line_ends(self) -> dict[str, End]:
        """The boundary conditions that it sets for a scalar state, by side: "low" or "high"."""
        return {}

    def begin(self, x: Array, uniform: Float[Array, " clocks"]) -> tuple[Array, Mark]:
        """The particle's first state, moved inside a wall if need be, and its first mark."""
        return x, ()

    def hastened(self, mark: Mark, among: int) -> tuple[Mark, Array]:
        """A first mark under which it tends to come early, and the mass that makes up for that."""
        return mark, jnp.ones((), float)

    @abc.abstractmethod
    def apply(self, move: Move, mark: Mark, key: ParticleKey) -> tuple[Move, Mark]:
        """The move as the event leaves it."""

    def hurried(self, mark: Mark) -> Mark:
        """The mark with which it acts at once, if all that it waits for is a clock."""
        return mark

    def expected_count(self, move: Move) -> Array:
        """How many times it is expected to act in this step, if it can act only once."""
        return jnp.zeros((), float)

    def displacement(self, move: Move, key: Array) -> Array | None:
        """One draw of how far it moves a particle, if it acts at a rate."""
        return None

    def outside(self, x: Array) -> Array:
        """Whether a particle must not start at x."""
        return jnp.zeros((), bool)

    def check_start(self, share: float) -> None:
        """Refuse an initial law with this share `outside`, unless that is a far tail to put on the wall."""
        if share > _STRAY:
            raise ModelError(
                f"{share:.0%} of the initial law lies beyond the wall of {type(self).__name__}. Start "
                "inside the walls: move initial, or fold it with Transformed(law, lambda z, p: jnp.abs(z))."
            )


def check_apart(events: Sequence[Event]) -> None:
    """Refuse two walls on one side. The first to act would hide most of the touches from the second."""
    for one, other in itertools.combinations(events, 2):
        for component, side in sorted(one.guards() & other.guards()):
            raise ModelError(
                f"{type(one).__name__} and {type(other).__name__} both bound the {side} side of component "
                f"{component}, but a particle can meet only one wall there. Give each its own side, or name "
                "its component: without one, a wall is on every component."
            )


class Boundary(Event):
    """A wall."""

    def period(self, component: int) -> tuple[Array, Array] | None:
        """The ends of the interval on which a component wraps round, if it does."""
        return None

    def ends(self, component: int) -> tuple[Array, Array] | None:
        """The ends of the interval in which it holds a component, if it does. One may be infinite."""
        return None

    def confined(self, x: Array) -> Array:
        """The nearest state that is not beyond it."""
        return x

    def span(self, component: int) -> tuple[Array, Array] | None:
        """The interval that a component must not cross in one step, since a step meets only one wall."""
        return self.ends(component)

    def repeat_rate(self, move: Move) -> Array:
        """The rate at which the drift alone would bring a particle back from where the wall puts it."""
        return jnp.zeros((), float)

    def stopping_rate(self, move: Move) -> Array:
        """About one over the time until it stops this particle. It is infinite for one that has stopped."""
        return jnp.zeros((), float)
