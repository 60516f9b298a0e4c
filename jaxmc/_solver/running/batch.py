"""The compiled program of `solve`: a batch of replicates of one job, shared among the devices."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxmc._equation.equation import Equation
from jaxmc._hardware.hardware import Hardware
from jaxmc._interactions.summary import put, take, zeros
from jaxmc._methods.clouds import Clouds
from jaxmc._methods.layout import Layout, Sizes, roomy_layout, sizes_of
from jaxmc._methods.memory import check_memory
from jaxmc._methods.outcome import Outcome
from jaxmc._methods.pool import Held, Pool
from jaxmc._methods.simulate import run_engine
from jaxmc._scheme.keys import Seed, seeds
from jaxmc._scheme.probes import Probe
from jaxmc._solver.design import FEWEST_REPLICATES, Job
from jaxmc._solver.problem import Problem
from jaxmc._solver.running.final_states import Looks, look
from jaxmc._tracing.values import float_type

Numbers = TypeVar("Numbers")


class Batch(NamedTuple):
    """Outcomes by replicate, with the probe's answers for records, and a look at the first one's end."""

    outcomes: Outcome
    looks: Looks


def room(hardware: Hardware) -> int:
    """The most replicates that one device takes in one call."""
    return -(-FEWEST_REPLICATES // hardware.count)


def _share(
    layout: Layout, index: Array, equation: Equation, sizes: Sizes, probe: Probe, all: Seed, each: Array
) -> Batch:
    """One device's replicates. An accelerator runs them side by side, and a CPU one after another."""
    own, answers = take(all, index), jax.vmap(functools.partial(probe.answer, equation), axis_size=None)

    @jax.jit
    def one(seed: Seed, workspace: Held | None = None) -> Outcome:
        outcome = run_engine(Clouds(equation, probe, layout, sizes, seed), workspace)
        if not jax.tree.leaves(outcome.path):
            return outcome
        return outcome._replace(path=answers(outcome.path), by_iteration=answers(outcome.by_iteration))

    def next_one(index: Array, carry: tuple[Outcome, Held | None]) -> tuple[Outcome, Held | None]:
        outcome = one(take(own, index), carry[1])
        return put(carry[0], index, outcome._replace(workspace=None)), outcome.workspace

    if layout.hardware.tuning.cached:
        spare = None if layout.iterated else Pool(Clouds(equation, probe, layout, sizes, own)).empty()
        empty = zeros(one.eval_shape(take(own, 0), spare)._replace(workspace=None), len(own.path))
        outcomes, _ = jax.lax.fori_loop(0, each, next_one, (empty, spare))
    else:
        outcomes = jax.vmap(one)(own)
    return Batch(outcomes._replace(sample=None), look(equation, take(outcomes.sample, 0), sizes.knots[-1]))


def batch_program(layout: Layout, *arguments: object) -> Batch:
    """Takes `(equation, sizes, probe, seeds by device, replicates on each)`."""
    return layout.hardware.spread(functools.partial(_share, layout))(*arguments)


def layout_of(problem: Problem, job: Job) -> Layout:
    return roomy_layout(job.plan, problem.equation, problem.hardware, problem.question.records)


def in_working_precision(tree: Numbers) -> Numbers:
    """Numbers as arrays, which a compiled program can take."""
    return jax.tree.map(functools.partial(np.asarray, dtype=float_type()), tree)  # type: ignore[no-any-return]


def job_arguments(problem: Problem, job: Job, layout: Layout) -> tuple[Sizes, Probe]:
    sizes = sizes_of(job.plan, layout, problem.question.knots(job.horizon))
    relaxation, grid, probe = in_working_precision((sizes.relaxation, sizes.grid, problem.probe))
    firsts = sizes.counts * np.int32(job.second_half)
    return sizes._replace(
        skipped=np.int32(job.skipped), firsts=firsts, relaxation=relaxation, grid=grid
    ), probe


@functools.lru_cache(256)
def _seeds(words: tuple[int, int], first: int, each: int, hardware: Hardware) -> Seed:
    numbers = first + each * np.arange(hardware.count)[:, None] + np.arange(room(hardware))
    return seeds(np.array(words, np.uint32), numbers)


def compile_job(problem: Problem, job: Job) -> Callable[[int, int], Batch]:
    """`(first, count) -> Batch`, for as many replicates as the devices have room for."""
    hardware, layout, words = problem.hardware, layout_of(problem, job), tuple(problem.words.tolist())
    check_memory(layout, problem.equation, 1 if hardware.tuning.cached else room(hardware))
    arguments, example = job_arguments(problem, job, layout), (_seeds(words, 0, 1, hardware), np.int32(0))
    program = problem.compiled(layout, functools.partial(batch_program, layout), *arguments, *example)

    def run(first: int, count: int) -> Batch:
        each = -(-count // hardware.count)
        outcomes, looks = program(*arguments, _seeds(words, first, each, hardware), np.int32(each))
        outcomes = jax.tree.map(lambda array: array[:, :each].reshape(-1, *array.shape[2:])[:count], outcomes)
        return Batch(outcomes, jax.tree.map(lambda array: array[0], looks))

    return run
