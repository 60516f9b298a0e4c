"""A small particle system under close watch: where it goes, how stiff it is, and what fails first."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc._equation.initial import standard_normal
from jaxmc._equation.inspection import Traits
from jaxmc._equation.model import Model
from jaxmc._interactions.base import Setting, joint_operator, members
from jaxmc._interactions.calls import call
from jaxmc._interactions.grid import Grid
from jaxmc._interactions.summary import put, take
from jaxmc._scheme.euler import MeanField, drift, euler_step, overshoot
from jaxmc._scheme.keys import Words, fold, streams
from jaxmc._scheme.noise import Noise
from jaxmc._solver.batch import in_working_precision
from jaxmc._solver.design import FEWEST_PARTICLES, FEWEST_REPLICATES, Design
from jaxmc._solver.problem import Problem

FUNCTIONS = ("interaction", "drift", "diffusion")

_PARTICLES = 128
_ASIDE = 1 / 256
"""A rate is measured this share of a step ahead of a particle, clear of its own kernel's jump at x = y."""
_SNAPSHOTS = 16
_GRID_MISFIT = 0.1


class Survey(NamedTuple):
    """A tamed run with the direct sum, as far as it stayed finite."""

    clouds: Any
    """At even times, by particle and component."""
    overshoots: Any
    """hλ at those times, by particle."""
    reached: Any
    """The step that failed, or the number of steps."""
    faults: Any
    """For each of `FUNCTIONS`, which particles it gave no finite value for at that step."""
    last: Any
    """The states at the start of that step."""


def _field(model: Model, traits: Traits, grid: Grid | None, cloud: Array) -> MeanField:
    operator = joint_operator(model.interaction, Setting(model.params, traits.state, grid, 1))
    summary = operator.summarise(cloud, jnp.full(len(cloud), 1 / len(cloud), float), 0)
    return functools.partial(operator.evaluate, operator.prepare(summary))


def _survey(traits: Traits, model: Model, words: Words, numbers: Any) -> Survey:
    steps, attempt = numbers
    # The replicates of the answer count up from 0, and surveys down from the other end.
    noise = Noise("sobol", take(streams(fold(words, ~attempt), 0, 1), 0), 0, _PARTICLES)
    h, skip = model.horizon / steps.astype(float), model.initial.dimensions

    def advance(state: Survey) -> Survey:
        step, cloud = state.reached, state.last
        field, t = _field(model, traits, None, cloud), h * step.astype(float)

        def one(x: Array, dw: Array) -> tuple[Array, Array, Array]:
            m = field(x)
            b, sigma = drift(model, lambda _: m, t, x), call(model.diffusion, t, x, m, model.params)
            ahead = x + _ASIDE * h * b
            square, restoring = overshoot(model, field, t, h, ahead, drift(model, field, t, ahead))
            finite = [
                jnp.array([jnp.isfinite(a).all() for a in jax.tree.leaves(v)]).all() for v in (m, b, sigma)
            ]
            held = jnp.sqrt(jnp.where(restoring & (square > 1), square, 1.0))
            moved = euler_step(model, lambda _: m, t, h / held, x, dw, tamed=False)
            return moved, jnp.sqrt(square), ~jnp.stack(finite)

        uniform = noise.uniform(noise.stream.increments, skip + step * traits.noises, traits.noises)
        moved, rates, faults = jax.vmap(one, (0, 1), (0, 0, 1))(cloud, jnp.sqrt(h) * standard_normal(uniform))
        finite = jnp.isfinite(moved).all()
        slot = step // (steps // _SNAPSHOTS)
        return Survey(
            put(state.clouds, slot + 1, jnp.where(finite, moved, cloud).reshape(_PARTICLES, -1)),
            put(state.overshoots, slot, rates),
            step + finite.astype(jnp.int32),
            faults | (~finite & ~faults.any()) * (jnp.arange(3) == 1)[:, None],
            jnp.where(finite, moved, cloud),
        )

    cloud = noise.initial(model.initial, model.params)
    clouds = jnp.tile(cloud.reshape(1, _PARTICLES, -1), (_SNAPSHOTS + 1, 1, 1))
    overshoots, faults = (
        jnp.zeros((_SNAPSHOTS, _PARTICLES), float),
        jnp.zeros((3, _PARTICLES), bool),
    )
    start = Survey(clouds, overshoots, jnp.int32(0), faults, cloud)
    return jax.lax.while_loop(lambda state: (state.reached < steps) & ~state.faults.any(), advance, start)


def survey(problem: Problem, steps: int, attempt: int = 0) -> Survey:
    """A survey with a multiple of 16 steps. Each attempt has its own noise."""
    arguments = (problem.words, np.array([steps, attempt], np.int32))
    program = problem.compiled("survey", functools.partial(_survey, problem.traits), *arguments)
    return jax.tree.map(np.asarray, program(*arguments))


def _misfit(traits: Traits, model: Model, grid: Grid, clouds: Array) -> Array:
    """The largest error that the grid makes in any interaction, relative to the interaction's size."""

    def both(cloud: Array) -> list[Any]:
        sources = cloud.reshape(-1, *traits.state)
        others = (sources + jnp.roll(sources, 1, 0)) / 2
        return [
            jax.tree.leaves(jax.vmap(_field(model, traits, way, sources))(others)) for way in (grid, None)
        ]

    errors = [
        jnp.sqrt(jnp.square(gridded - direct).sum() / jnp.square(direct).sum())
        for gridded, direct in zip(*jax.lax.map(both, clouds), strict=True)
    ]
    return jnp.nan_to_num(jnp.stack(errors), nan=0.0).max()


def has_grid(problem: Problem, resolution: int = 0) -> bool:
    """Whether any interaction offers a grid of this resolution."""
    state = problem.traits.state
    return any(len(one.grid_cells(state)) > resolution for one in members(problem.model.interaction))


def _on_grid(problem: Problem, design: Design, grid: Grid | None) -> Design:
    """With the direct sum, the particle systems start small again."""
    moved = design.replace(grid=grid if grid is not None and has_grid(problem, grid.resolution) else None)
    if problem.pairs(moved.ladder[0].plan):
        small = FEWEST_PARTICLES
        return moved.replace(light=small, heavy=small, anchor=0, replicates=FEWEST_REPLICATES)
    return moved


def with_finer_grid(problem: Problem, design: Design) -> Design:
    """The next resolution, or the direct sum after the last."""
    return _on_grid(problem, design, design.grid and design.grid.refined())


def with_fitted_grid(problem: Problem, design: Design, seen: Survey) -> Design:
    """The coarsest grid around a survey that agrees roughly with the direct sum.

    Two grids that both miss a narrow kernel agree with each other, so only this check can show it.
    """
    grid = Grid.around(seen.clouds)
    while has_grid(problem, grid.resolution):
        arguments = (in_working_precision(grid), seen.clouds[_SNAPSHOTS // 4 :: _SNAPSHOTS * 3 // 4])
        program = problem.compiled("misfit", functools.partial(_misfit, problem.traits), *arguments)
        if np.asarray(program(*arguments)) <= _GRID_MISFIT:
            break
        grid = dataclasses.replace(grid, resolution=grid.resolution + 1)
    return _on_grid(problem, design, grid)
