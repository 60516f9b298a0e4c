"""The compiled program of `solve`: a batch of replicates of one job, shared among the devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._equation.model import Model
from jaxmc._equation.values import float_type
from jaxmc._interactions.summary import put, take, zeros
from jaxmc._methods.clouds import Clouds
from jaxmc._methods.layout import Layout, Sizes, roomy_layout, sizes_of
from jaxmc._methods.memory import check_memory
from jaxmc._methods.outcome import Outcome
from jaxmc._methods.simulate import run_engine
from jaxmc._scheme.keys import Words, fold
from jaxmc._solver.design import FEWEST_REPLICATES, Job
from jaxmc._solver.devices import Devices
from jaxmc._solver.glance import PARTICLES, Glance, glance
from jaxmc._solver.problem import Problem


class Batch(NamedTuple):
    """On the host: outcomes by replicate, without their final clouds, and a glance at the first."""

    outcomes: Outcome
    glance: Glance


def room(devices: Devices) -> int:
    """The most replicates that one device takes in one call."""
    return -(-FEWEST_REPLICATES // devices.count)


def _share(
    problem: Problem,
    layout: Layout,
    devices: Devices,
    index: Any,
    model: Model,
    sizes: Sizes,
    probe: Any,
    words: Words,
    numbers: Any,
) -> tuple[Outcome, Glance]:
    """One device's replicates. An accelerator runs them side by side, and a CPU one after another."""
    first, each = numbers
    keys = fold(words, first + each * index + jnp.arange(room(devices), dtype=jnp.int32))
    clouds = Clouds(model, problem.observable, probe, problem.traits, layout, sizes)

    @jax.jit
    def one(key: Words) -> Outcome:
        outcome = run_engine(clouds, key)
        return outcome._replace(
            final=outcome.final[:PARTICLES], final_masses=outcome.final_masses[:PARTICLES]
        )

    if devices.on_cpu:
        empty = zeros(jax.eval_shape(one, keys[0]), len(keys))
        outcomes = jax.lax.fori_loop(0, each, lambda i, done: put(done, i, one(take(keys, i))), empty)
    else:
        outcomes = jax.vmap(one)(keys)
    seen = glance(problem.observable, outcomes.final[0], outcomes.final_masses[0])
    return outcomes._replace(final=None, final_masses=None), seen


def _program(problem: Problem, layout: Layout, devices: Devices, *arguments: Any) -> Any:
    return devices.spread(functools.partial(_share, problem, layout, devices))(*arguments)


def layout_of(problem: Problem, job: Job) -> Layout:
    return roomy_layout(job.plan, problem.traits, problem.pairs(job.plan))


def in_working_precision(tree: Any) -> Any:
    """Numbers as arrays, which a compiled program can take."""
    return jax.tree.map(functools.partial(np.asarray, dtype=float_type()), tree)


def compile_job(problem: Problem, devices: Devices, job: Job) -> Callable[[int, int], Batch]:
    """`(first, count) -> Batch`, for as many replicates as the devices have room for."""
    layout = layout_of(problem, job)
    check_memory(layout, problem.traits, problem.pairs(job.plan), 1 if devices.on_cpu else room(devices))
    sizes = sizes_of(job.plan, layout)
    sizes = sizes._replace(
        skipped=np.int32(job.skipped),
        firsts=sizes.counts * np.int32(job.second_half),
        relaxation=in_working_precision(sizes.relaxation),
        grid=in_working_precision(sizes.grid),
    )
    arguments = (sizes, in_working_precision(problem.probe), problem.words)
    program = problem.compiled(
        ("solve", layout, devices),
        functools.partial(_program, problem, layout, devices),
        *arguments,
        np.zeros(2, np.int32),
    )

    def run(first: int, count: int) -> Batch:
        each = -(-count // devices.count)
        outcomes, seen = jax.tree.map(np.asarray, program(*arguments, np.array([first, each], np.int32)))
        outcomes = jax.tree.map(lambda array: array[:, :each].reshape(-1, *array.shape[2:])[:count], outcomes)
        return Batch(outcomes, Glance(*(array[0] for array in seen)))

    return run
