"""The mean-field term of a solved model, and single paths that move under it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._errors import SolveError
from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.keys import KeyData, key_data_of
from jaxmc._model.equation import Equation
from jaxmc._model.interactions.base import Operators, Prepared
from jaxmc._model.interactions.grid import Grid
from jaxmc._model.interactions.summary import Summary, take
from jaxmc._particles.design import Job, power_of_two
from jaxmc._particles.methods.block import Block, Particles, Stepper, TimeStep, operators_of
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import compile_job, in_working_precision
from jaxmc._particles.scheme.keys import seeds
from jaxmc._particles.scheme.probes import MeanFieldSummaries
from jaxmc._particles.scheme.samplers import SAMPLERS, Bridge, Source
from jaxmc._particles.scheme.sobol import LANES
from jaxmc._particles.scheme.steps import SCHEMES
from jaxmc._problem.plan import HALF, Plan, hierarchy_of
from jaxmc._problem.policy import FEWEST_REPLICATES
from jaxmc._problem.questions import RECORDS, Stationary, Times

Result = TypeVar("Result")

_MOST_PARTICLES = 2**15
_MOST_RECORDS = 1024
"""These bound the cost of a history, which serves pictures and single paths and has no error bar."""


class _Systems(NamedTuple):
    """The summaries of several particle systems, by time and system, and the weights that combine their m."""

    times: Float[Array, " times"]
    summaries: list[Summary]
    weights: Float[Array, " systems"]
    grid: Grid | None


class _Recorded(Operators):
    """The operators of one particle among recorded systems. m is linear between the recorded times."""

    def __init__(self, hardware: Hardware, equation: Equation, systems: _Systems) -> None:
        super().__init__(equation.interactions, operators_of(equation, systems.grid, hardware).setting)
        self._systems = systems

    def at(self, t: Array) -> list[Prepared]:
        times, summaries, weights, _ = self._systems
        below = jnp.clip((times <= t).sum(dtype=jnp.int32) - 1, 0, len(times) - 2)
        share = (t - times[below]) / jnp.maximum(times[below + 1] - times[below], 1e-30)
        near = jax.tree.map(
            lambda *both: jnp.concatenate(both), *(take(summaries, below + i) for i in (0, 1))
        )
        prepared = jax.vmap(self.prepare)(near, jnp.repeat(times[below + jnp.arange(2)], len(weights)))
        return [jnp.concatenate([weights * (1 - share), weights * share]), prepared]

    def deal(
        self, field: list[Prepared], block: Array, word: Array
    ) -> tuple[list[Prepared], list[int | None]]:
        return field, [None, None]

    def evaluate(self, field: list[Prepared], x: Array) -> list[Array]:
        shares, prepared = field
        terms = jax.vmap(super().evaluate, (0, None), axis_size=len(shares))(prepared, x)
        return [jnp.tensordot(shares, term, 1, precision="highest") for term in terms]


@dataclasses.dataclass(frozen=True)
class RecordedHistory:
    """The particle engine's `History`: the recorded mean field of classical systems like a solution's."""

    problem: ParticleProblem
    plan: Plan
    systems: _Systems

    @classmethod
    def of(cls, problem: ParticleProblem, solved: Plan, times: np.ndarray) -> "RecordedHistory":
        """Run the systems from 0 to the last of `times`, with a record at each of them."""
        # A table or a cloud at every step would fill the memory.
        large = any(one.pointwise for one in problem.equation.interactions)
        records = RECORDS if large else int(np.clip(solved.finest_steps, RECORDS, _MOST_RECORDS))
        between = np.linspace(0, times[-1], records + 1)
        between = np.union1d(between, times[-1] * np.array(solved.knots or ()))
        question = Times(np.union1d(times, between) if isinstance(problem.question, Times) else between)
        each = solved.finest_steps // (len(solved.knots) - 1) if solved.knots else 0
        steps, count = max(solved.finest_steps, max(each, 2) * question.records), solved.particles[-1][0]
        gain = 2 ** (HALF if solved.extrapolation == HALF else SCHEMES[solved.scheme].order)
        weights = np.array([gain, -1]) / (gain - 1) if solved.extrapolation else np.ones(1)
        replicates = FEWEST_REPLICATES
        if isinstance(problem.question, Stationary):
            # Systems may settle at different phases, and the mean of their fields is then no stationary one.
            weights, replicates, steps = np.ones(1), 1, 4 * steps
            count *= 2 if problem.pairs(solved) else _MOST_PARTICLES
        plan = solved.replace(
            method="particles",
            knots=None,
            steps=power_of_two(steps),
            particles=min(count if problem.pairs(solved) else max(count, 1024), _MOST_PARTICLES),
            sampler=solved.sampler if SAMPLERS[solved.sampler].low_discrepancy else "sobol",
        )
        problem = dataclasses.replace(problem, probe=MeanFieldSummaries(), question=question)
        jobs = [Job(one, times[-1]) for one in hierarchy_of(plan, len(weights))]
        runs = [compile_job(problem, job)(0, replicates).outcomes for job in jobs]
        if not all(run.finite.all() for run in runs):
            raise SolveError("The runs that record the mean field are not finite. Solve with tamed=True.")
        summaries = jax.tree.map(lambda *all: np.concatenate(all).swapaxes(0, 1), *(run.path for run in runs))
        systems = (
            question.knots(times[-1]),
            summaries,
            np.repeat(weights, replicates) / replicates,
            plan.grid,
        )
        return cls(problem, plan, in_working_precision(_Systems(*systems)))  # type: ignore[arg-type]

    def _call(self, function: Callable[..., Result], fixed: tuple, *arguments: object) -> Result:
        bound = functools.partial(function, self.problem.hardware, *fixed)
        program = self.problem.compiled((function, fixed), bound, self.systems, *arguments)
        return program(self.systems, *arguments)

    def mean_field(self, times: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        """m at each pair of a time and a state."""
        return list(map(np.asarray, self._call(_mean_field, (), *in_working_precision((times, states)))))

    def paths(self, key: object, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The time of each step, and independent states by path and step."""
        key_data = seeds(np.asarray(key_data_of(key)), np.arange(1)).key_data[0]
        plan, knots = self.plan, self.systems.times
        times = np.interp(np.linspace(0, len(knots) - 1, plan.steps + 1), np.arange(len(knots)), knots)
        fixed = (plan.scheme, plan.tamed, plan.jitter, plan.compensated, LANES * math.ceil(count / LANES))
        states = self._call(_paths, fixed, key_data, in_working_precision(times))
        return times, np.moveaxis(np.asarray(states), -1, 0)[:count]


def _mean_field(hardware: Hardware, equation: Equation, systems: _Systems, t: Array, x: Array) -> list[Array]:
    recorded = _Recorded(hardware, equation, systems)
    return jax.lax.map(lambda one: recorded.evaluate(recorded.at(one[0]), one[1]), (t, x))


def _paths(
    hardware: Hardware,
    scheme: str,
    tamed: bool,
    jitter: bool,
    compensated: bool,
    size: int,
    equation: Equation,
    systems: _Systems,
    key_data: KeyData,
    times: Array,
) -> Float[Array, "times *state n"]:
    recorded, steps = _Recorded(hardware, equation, systems), len(times) - 1
    stepper = Stepper(equation, recorded, SCHEMES[scheme], SAMPLERS["random"], tamed, jitter, compensated)
    block = Block(Source(key_data, jnp.uint32(0), size, hardware), (steps - 1).bit_length(), size, 0)

    def advance(carry: tuple[Particles, Bridge], step: Array) -> tuple[tuple[Particles, Bridge], Array]:
        particles, bridge = carry
        now = TimeStep(step, times[step], times[step + 1] - times[step], jnp.zeros(0, float))
        dw, bridge = stepper.noise(block, bridge, now)
        for stage in stepper.stages:
            particles = stepper.stage(stage, block, particles, dw, now, recorded.at(times[step + stage]))
        return (particles, bridge), particles.at.x

    shape = (stepper.sampler.slots(block.depth), equation.traits.noises, size // LANES, LANES)
    start = stepper.start(block, jnp.zeros(shape, float))
    later = jax.lax.scan(advance, start, jnp.arange(steps, dtype=jnp.int32))[1]
    return jnp.concatenate([start[0].at.x[None], later])
