"""Where to measure a distribution function, from a look at some particles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmc._equation.plan import Plan, counted_cost
from jaxmc._methods.layout import first_block
from jaxmc._methods.outcome import SAMPLE
from jaxmc._solver.design import FEWEST_PARTICLES, Job
from jaxmc._solver.problem import Problem
from jaxmc._solver.running.batch import compile_job
from jaxmc._solver.running.final_states import FinalStates
from jaxmc._tracing.values import float_type

_APART = 2**31
"""The number of a survey's first replicate, far from those of the answer."""


class Survey(NamedTuple):
    """Final states of small systems. Every other one takes twice the steps."""

    systems: list[FinalStates]
    cost: float

    @classmethod
    def of(cls, problem: Problem, like: Plan, horizon: float, size: float) -> "Survey":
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


def nodes_for(systems: list[FinalStates], count: int) -> np.ndarray:
    """`count` increasing nodes, in which each likely atom stands twice, and infinity fills what is left.

    An atom is a value that runs with different steps share. One that moves with the step cannot be measured
    at a node, since no two runs would agree there, so nodes are not drawn to it.
    """
    seen = [np.unique(one.values[np.isfinite(one.values)], return_counts=True) for one in systems]
    everything = np.concatenate([values for values, _ in seen])
    repeated = np.concatenate([values[counts > 1] for values, counts in seen])
    atoms = np.intersect1d(*(np.concatenate([values for values, _ in seen[half::2]]) for half in (0, 1)))
    free = np.setdiff1d(everything, np.concatenate([atoms, repeated]))
    if len(free) < count // 8:
        atoms, room = np.union1d(atoms, free), 2 * np.ptp(everything) + 1e-3 * (1 + abs(everything.mean()))
        free = np.linspace(everything.min() - room, everything.max() + room, count)
    frequency = np.diff(np.searchsorted(np.sort(everything), [atoms, np.nextafter(atoms, np.inf)]), axis=0)[0]
    atoms = atoms[np.argsort(-frequency, kind="stable")[: count // 3]].astype(float_type())
    nodes = np.sort([*np.union1d(_spread(free, count - 2 * len(atoms)).astype(float_type()), atoms), *atoms])
    return np.pad(nodes, (0, count - len(nodes)), constant_values=np.inf)
