"""The compiled program of `solve`: a batch of replicates of one job, shared among the devices."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.tracing.values import float_type
from jaxmc._model.equation import Equation
from jaxmc._model.interactions.summary import put, take, zeros
from jaxmc._particles.design import Job
from jaxmc._particles.methods.clouds import Clouds
from jaxmc._particles.methods.cost import check_memory
from jaxmc._particles.methods.ensemble import Ensemble, Workspace
from jaxmc._particles.methods.layout import Layout, Sizes, padded_layout, sizes_of
from jaxmc._particles.methods.outcome import Outcome
from jaxmc._particles.methods.simulate import run_method
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.final_states import Looks, look
from jaxmc._particles.scheme.keys import Seed, seeds
from jaxmc._particles.scheme.probes import Probe, Watched
from jaxmc._problem.plan import knots_of
from jaxmc._problem.policy import FEWEST_REPLICATES

Numbers = TypeVar("Numbers")


class Batch(NamedTuple):
    """The outcomes by replicate, with answers in place of records, and the first replicate's final states."""

    outcomes: Outcome
    looks: Looks
    watched: np.ndarray | None = None
    """By replicate and time, what a run of a stationary question has seen of its state."""


def room(hardware: Hardware) -> int:
    """The most replicates that one device takes in one call."""
    return -(-FEWEST_REPLICATES // hardware.count)


def _share(
    layout: Layout, index: Array, equation: Equation, sizes: Sizes, probe: Probe, all: Seed, each: Array
) -> Batch:
    """One device's replicates. An accelerator runs them side by side, and a CPU one after another."""
    own, answers = take(all, index), jax.vmap(functools.partial(probe.answer, equation), axis_size=None)

    @jax.jit
    def one(seed: Seed, workspace: Workspace | None = None) -> Outcome:
        outcome = run_method(Clouds(equation, probe, layout, sizes, seed), workspace)
        if not jax.tree.leaves(outcome.path):
            return outcome
        return outcome._replace(path=answers(outcome.path), by_iteration=answers(outcome.by_iteration))

    def next_one(index: Array, carry: tuple[Outcome, Workspace | None]) -> tuple[Outcome, Workspace | None]:
        outcome = one(take(own, index), carry[1])
        return put(carry[0], index, outcome._replace(workspace=None)), outcome.workspace

    if layout.hardware.tuning.on_cpu:
        spare = None if layout.iterated else Ensemble(Clouds(equation, probe, layout, sizes, own)).workspace()
        empty = zeros(one.eval_shape(take(own, 0), spare)._replace(workspace=None), len(own.path))
        outcomes, _ = jax.lax.fori_loop(0, each, next_one, (empty, spare))
    else:
        outcomes = jax.vmap(one)(own)
    return Batch(outcomes._replace(sample=None), look(equation, take(outcomes.sample, 0), sizes.knots[-1]))


def batch_program(layout: Layout, *arguments: object) -> Batch:
    """Run a batch, given `(equation, sizes, probe, seeds by device, replicates on each device)`."""
    return layout.hardware.spread(functools.partial(_share, layout))(*arguments)


def records_of(problem: ParticleProblem, job: Job) -> int:
    """How many intervals a run records. With uneven steps it records each knot."""
    return max(problem.question.records, len(job.plan.knots or ()) - 1)


def knots_in_time(problem: ParticleProblem, job: Job) -> np.ndarray:
    """The times on which a run's steps end: the plan's knots if it has any, or else the question's."""
    if job.plan.knots is None:
        return problem.question.knots(job.horizon)
    return (job.horizon * knots_of(job.plan)).astype(float_type())


def layout_of(problem: ParticleProblem, job: Job) -> Layout:
    return padded_layout(job.plan, problem.equation, problem.hardware, records_of(problem, job))


def in_working_precision(tree: Numbers) -> Numbers:
    """The numbers as arrays of the working precision, which a compiled program can take."""
    return jax.tree.map(functools.partial(np.asarray, dtype=float_type()), tree)  # type: ignore[no-any-return]


def job_arguments(problem: ParticleProblem, job: Job, layout: Layout) -> tuple[Sizes, Probe]:
    sizes = sizes_of(job.plan, layout, knots_in_time(problem, job))
    relaxation, grid, probe = in_working_precision((sizes.relaxation, sizes.grid, problem.probe))
    firsts = sizes.counts * np.int32(job.second_half)
    sizes = sizes._replace(skipped=np.int32(job.skipped), firsts=firsts, relaxation=relaxation, grid=grid)
    if problem.question.watches_state:
        disturbance = job.disturbance.as_arrays(problem.equation.traits.state)
        return sizes._replace(disturbance=disturbance), Watched(probe)
    return sizes, probe


@functools.lru_cache(256)
def _seeds(key_data: tuple[int, int], first: int, each: int, hardware: Hardware) -> Seed:
    numbers = first + each * np.arange(hardware.count)[:, None] + np.arange(room(hardware))
    return seeds(np.array(key_data, np.uint32), numbers)


def compile_job(problem: ParticleProblem, job: Job) -> Callable[[int, int], Batch]:
    """A function that runs `count` replicates from number `first` on, at most `room` on each device."""
    hardware, layout, key_data = problem.hardware, layout_of(problem, job), tuple(problem.key_data.tolist())
    check_memory(layout, problem.equation, 1 if hardware.tuning.on_cpu else room(hardware))
    arguments, example = job_arguments(problem, job, layout), (_seeds(key_data, 0, 1, hardware), np.int32(0))
    program = problem.compiled(layout, functools.partial(batch_program, layout), *arguments, *example)

    def run(first: int, count: int) -> Batch:
        each = -(-count // hardware.count)
        outcomes, looks, _ = program(*arguments, _seeds(key_data, first, each, hardware), np.int32(each))
        outcomes = jax.tree.map(lambda array: array[:, :each].reshape(-1, *array.shape[2:])[:count], outcomes)
        looks = jax.tree.map(lambda array: array[0], looks)
        if not problem.question.watches_state:
            return Batch(outcomes, looks)
        (path, watched), (by_iteration, _) = outcomes.path, outcomes.by_iteration
        return Batch(outcomes._replace(path=path, by_iteration=by_iteration), looks, watched)

    return run
