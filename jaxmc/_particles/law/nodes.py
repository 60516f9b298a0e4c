"""Where to measure a distribution function, from a look at some particles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmc._jax.tracing.values import float_type
from jaxmc._particles.design import Job
from jaxmc._particles.methods.cost import counted_cost
from jaxmc._particles.methods.layout import first_block
from jaxmc._particles.methods.outcome import SAMPLE
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import compile_job
from jaxmc._particles.running.final_states import FinalStates
from jaxmc._problem.plan import Plan
from jaxmc._problem.policy import FEWEST_PARTICLES, SIGNIFICANT

_APART = 2**31
"""The number of a survey's first replicate, far from those of the answer."""


class Survey(NamedTuple):
    """Final states of small systems. Every other one takes twice the steps."""

    systems: list[FinalStates]
    cost: float

    @classmethod
    def of(cls, problem: ParticleProblem, like: Plan, horizon: float, size: float) -> "Survey":
        """About `size` particles, from the program that the solver itself runs."""
        count = FEWEST_PARTICLES if problem.pairs(like) else first_block(like)
        plans = [
            like.replace(
                method="particles", particles=count, extrapolation=0, steps=like.finest_steps << finer
            )
            for finer in (0, 1)
        ]
        runs, each = [compile_job(problem, Job(plan, horizon)) for plan in plans], int(size / SAMPLE / 2) + 1
        systems = [FinalStates(runs[i % 2](_APART + i, 1).looks, problem.equation) for i in range(2 * each)]
        return cls(systems, each * sum(counted_cost(plan, problem.pairs(plan)) for plan in plans))


def _spread(values: Float[np.ndarray, " n"], count: int) -> np.ndarray:
    """Nodes that follow the quantiles, closely at the ends, cross any gap, and reach far outside."""
    values, tail = np.unique(values), count // 10
    low, high = np.quantile(values, [0.01, 0.99])
    place = np.arccos(np.linspace(1, -1, len(values))) + np.clip((values - low) / (high - low), 0, 1)
    inner = np.interp(np.linspace(0, place[-1], count - 2 * tail), place, values)
    steps = np.geomspace(4 / count, count / 4, tail)
    return np.concatenate(
        [values[0] - (low - values[0]) * steps, inner, values[-1] + (values[-1] - high) * steps]
    )


class Atoms(NamedTuple):
    """Point masses, each measured as the mass in (`low`, `high`]. These intervals do not overlap."""

    low: np.ndarray
    place: np.ndarray
    high: np.ndarray

    def avoided_by(self, x: np.ndarray) -> np.ndarray:
        return x[np.searchsorted(self.low, x, "right") == np.searchsorted(self.high, x)]


def _steady(places: np.ndarray, seen: np.ndarray) -> Atoms:
    """Intervals around atoms at fixed places, a few roundings wide, since programs may round differently."""
    limits, padded = np.finfo(float_type()), np.concatenate([[-np.inf], np.unique(seen), [np.inf]])
    at = np.searchsorted(padded, places)
    gaps = np.minimum(places - padded[at - 1], padded[at + 1] - places)
    room = np.minimum(16 * limits.eps * np.maximum(np.abs(places), np.median(np.abs(seen))), gaps / 4)
    low, high = ((places + side * np.maximum(room, limits.tiny)).astype(limits.dtype) for side in (-1, 1))
    return Atoms(np.nextafter(low, limits.min), places, high)


def _moving(coarse: np.ndarray, fine: np.ndarray, most: int) -> Atoms:
    """Intervals around atoms that move with the step size, from their sorted places at two step sizes."""
    if not (len(coarse) and len(fine)):
        return Atoms(*np.zeros((3, 0)))
    nearest = coarse[np.searchsorted((coarse[1:] + coarse[:-1]) / 2, fine)]
    room = 4 * np.abs(fine - nearest) + np.sqrt(np.finfo(float_type()).eps) * np.abs(fine)
    low, high = np.sort(fine - room), np.sort(fine + room)
    apart = low[1:] > high[:-1]
    low, high = low[np.append(True, apart)][:most], high[np.append(apart, True)][:most]
    return Atoms(low, (low + high) / 2, high)


def _of_the_steps(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """The values that repeat only because time goes in steps, as on a clock that a jump has stopped.

    Twice the steps put half of such mass on new values. So the fine sample lands on the coarse one's values
    less often than the reverse, which for two samples of one law is as likely as not. If that is so, only the
    values that have kept more than half of their mass are atoms.
    """
    values, index = np.unique(np.concatenate([coarse, fine]), return_inverse=True)
    before, after = (np.bincount(part, minlength=len(values)) for part in np.split(index, [len(coarse)]))
    kept = (before > 0) & (after - before / 2 > SIGNIFICANT * np.sqrt(after + before / 4))
    new, gone = after[before == 0].sum(), before[after == 0].sum()
    # By chance a sample misses only values of which it expects a few, so twice Poisson's deviation is ample.
    lopsided = new - gone > 2 * SIGNIFICANT * np.sqrt(new + gone)
    return values[~kept & lopsided]


class CdfNodes(NamedTuple):
    """Increasing places, in which each likely atom stands twice, and where the law is measured for each."""

    places: np.ndarray
    probed: np.ndarray
    """The points at which the runs evaluate the distribution function, padded with infinity."""
    moving: Atoms
    """The atoms whose place depends on the time step."""


def nodes_for(systems: list[FinalStates], count: int) -> CdfNodes:
    """At most `count` nodes. An atom is a value that runs with different steps share, or many particles."""
    finite = [one.values[np.isfinite(one.values)] for one in systems]
    seen = [np.unique(values, return_counts=True) for values in finite]
    false = _of_the_steps(*(np.concatenate(finite[i::2]) for i in (0, 1)))

    def taken(times: int) -> list[np.ndarray]:
        """The values that several particles of one system have, in the coarse runs and in the fine ones."""
        return [np.concatenate([values[counts >= times] for values, counts in seen[i::2]]) for i in (0, 1)]

    first, second = taken(1)
    everything, atoms = np.concatenate([first, second]), np.setdiff1d(np.intersect1d(first, second), false)
    coarse, fine = (np.setdiff1d(places, np.union1d(atoms, false)) for places in taken(4))
    moving = _moving(coarse, fine, count // 16)
    free = np.setdiff1d(everything, np.concatenate([atoms, *taken(2)]))
    if len(false) > 1:
        # Such mass truly lies between these values, and up to a step beyond them.
        ends = np.pad(false, 1, "reflect", reflect_type="odd")
        free = np.union1d(free, np.interp(np.linspace(0, len(ends) - 1, count), np.arange(len(ends)), ends))
    if len(free) < count // 8:
        atoms, room = np.union1d(atoms, free), 2 * np.ptp(everything) + 1e-3 * (1 + abs(everything.mean()))
        free = np.linspace(everything.min() - room, everything.max() + room, count)
    atoms = moving.avoided_by(atoms)
    frequency = np.diff(np.searchsorted(np.sort(everything), [atoms, np.nextafter(atoms, np.inf)]), axis=0)[0]
    steady = _steady(atoms[np.argsort(-frequency, kind="stable")[: count // 3]], everything)
    both = Atoms(*np.sort(np.hstack([steady, moving])).astype(float_type()))
    rest = both.avoided_by(np.unique(_spread(free, count - 2 * len(both.place)).astype(float_type())))
    probed = np.sort(np.concatenate([rest, both.low, both.high]))
    return CdfNodes(
        np.sort(np.concatenate([rest, both.place, both.place])),
        np.pad(probed, (0, count - len(probed)), constant_values=np.inf),
        moving,
    )
