"""Replicates of the particle system, with their derivative along one direction of the parameters.

Sizes are traced, and forward mode passes through loops of traced length. So one compiled program
serves every step count, particle count and choice of fitted parameters that a fit goes through.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._equation.model import Model
from jaxmc._equation.plan import Plan
from jaxmc._tracing.values import float_type
from jaxmc._interactions.calls import call
from jaxmc._methods.clouds import Clouds
from jaxmc._methods.layout import Layout, Sizes, roomy_layout, sizes_of
from jaxmc._methods.memory import check_memory
from jaxmc._methods.simulate import run_engine
from jaxmc._scheme.keys import Words, fold
from jaxmc._solver.devices import Devices
from jaxmc._solver.problem import Problem

BATCH = 16
"""Replicates in one call, whatever the number of devices."""

_CPU_BLOCK = 1024
_CLOUD = 256
"""Particles of each replicate that come back to the host."""


class Runs(NamedTuple):
    """Arrays by replicate. The observable and the state are flattened."""

    path: Any
    """By step and entry of the observable."""
    slope: Any
    cloud: Any
    """Some states at the horizon."""
    spread: Any
    """The standard deviation of the observable over them."""
    finite: Any


def roomy_count(problem: Problem) -> int:
    """How many particles the compiled program has room for, unless a plan needs more."""
    width = max(math.prod(problem.traits.state), problem.traits.noises)
    return max(_CPU_BLOCK, 2**17 >> max(2, (width - 1).bit_length()))


def _layout(problem: Problem, plan: Plan, on_cpu: bool) -> Layout:
    pairs, count = problem.pairs(plan), plan.particles[0][0]
    records = 512
    while records < plan.steps:
        records *= 32
    room = count if pairs else max(count, roomy_count(problem))
    layout = roomy_layout(plan.replace(steps=records, particles=room), problem.traits, pairs)
    # On a CPU, small blocks keep the first, small runs cheap.
    block = min(layout.block, _CPU_BLOCK) if on_cpu else layout.block
    blocks = layout.blocks if pairs else 1 << (-(-room // block) - 1).bit_length()
    return dataclasses.replace(layout, block=block, blocks=blocks, records=records)


def _one(problem: Problem, layout: Layout, model: Model, tangent: Any, sizes: Sizes, words: Words) -> Runs:
    leaves, structure = jax.tree.flatten(model.params)
    real = [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves]

    def path(moved: list[Any]) -> tuple[Any, Any]:
        params = jax.tree.unflatten(
            structure, (new if ok else old for new, old, ok in zip(moved, leaves, real, strict=True))
        )
        changed = model.replace(params=params)
        outcome = run_engine(
            Clouds(changed, problem.observable, problem.probe, problem.traits, layout, sizes), words
        )
        return outcome.path.mass.reshape(layout.records + 1, -1), (outcome.final[:_CLOUD], outcome.finite)

    values, slope, (cloud, finite) = jax.jvp(
        path, ([leaf.astype(float) for leaf in leaves],), (tangent,), has_aux=True
    )
    spread = jax.vmap(lambda x: call(problem.observable, x).reshape(-1))(cloud).std(0)
    return Runs(values, slope, cloud.reshape(len(cloud), -1), spread, finite)


def _batch(
    problem: Problem,
    layout: Layout,
    devices: Devices,
    model: Model,
    tangent: Any,
    sizes: Sizes,
    words: Words,
    first: Any,
) -> Runs:
    each = -(-BATCH // devices.count)

    def share(index: Any, model: Model, tangent: Any, sizes: Sizes, words: Words, first: Any) -> Runs:
        keys = fold(words, first + each * index + jnp.arange(each, dtype=jnp.int32))
        return jax.lax.map(functools.partial(_one, problem, layout, model, tangent, sizes), keys)

    shares = devices.spread(share)(model, tangent, sizes, words, first)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:BATCH], shares)


def run_batch(problem: Problem, devices: Devices, plan: Plan, tangent: list[Any], first: int) -> Runs:
    """The replicates from number `first` on. `tangent` has an array for each leaf of the parameters."""
    layout = _layout(problem, plan, devices.on_cpu)
    check_memory(layout, problem.traits, problem.pairs(plan))
    real = functools.partial(np.asarray, dtype=float_type())
    sizes = sizes_of(plan, layout)._replace(grid=jax.tree.map(real, plan.grid))
    arguments = ([real(leaf) for leaf in tangent], sizes, problem.words, np.int32(first))
    program = functools.partial(_batch, problem, layout, devices)
    runs = jax.device_get(problem.compiled(("calibrate", layout, devices), program, *arguments)(*arguments))
    path, slope = (array[:, : plan.steps + 1].astype(np.float64) for array in (runs.path, runs.slope))
    return runs._replace(path=path, slope=slope)
