"""A small particle system under close watch: where it goes, how stiff it is, and what fails first."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.tracing.values import float_type
from jaxmc._model.equation import Equation
from jaxmc._model.events.base import Move
from jaxmc._model.initial import standard_normal
from jaxmc._model.interactions.base import Cloud, Operators, Prepared
from jaxmc._model.interactions.grid import Grid
from jaxmc._model.interactions.summary import accumulate, empty_sum, put
from jaxmc._particles.methods.block import Block, Particles, Stepper, TimeStep, operators_of
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import in_working_precision
from jaxmc._particles.scheme.keys import Seed, seeds
from jaxmc._particles.scheme.samplers import SAMPLERS, Source
from jaxmc._particles.scheme.steps import SCHEMES, Step

FUNCTIONS = ("interaction", "drift", "diffusion", "rate of Jumps", "size of Jumps")
SNAPSHOTS = 16

_PARTICLES = 128
_ASIDE = 1 / 256
"""A rate is measured this share of a step ahead of a particle, clear of its own kernel's jump at x = y."""


class Pilot(NamedTuple):
    """A tamed run with the direct sum, as far as it stayed finite."""

    clouds: Float[Array, "snapshots n d"]
    """At even times."""
    stiffnesses: Float[Array, "snapshots n"]
    """hλ at those times, where λ is the drift's rate of change or the rate of jumps."""
    reached: Int[Array, ""]
    """The step that failed, or the number of steps."""
    faults: Bool[Array, "functions n"]
    """For each of `FUNCTIONS`, which particles it gave no valid value for at that step."""
    last: Float[Array, " n *state"]
    """The states at the start of that step."""
    outside: Float[Array, " events"]
    """The share of the initial law that each event does not admit."""


def _field(operators: Operators, cloud: Cloud) -> list[Prepared]:
    summaries = operators.summarise(cloud._replace(masses=cloud.masses / cloud.masses.sum()))
    return operators.prepare(accumulate(empty_sum(summaries, 1), summaries, 0), cloud.t)


def _examined(stepper: Stepper, field: list[Prepared], tick: TimeStep, x: Array) -> tuple[Array, Array]:
    """One particle's hλ, and its faults."""
    equation, mean_field = stepper.equation, functools.partial(stepper.operators.evaluate, field)
    step = Step(equation, mean_field, tick.t, tick.h, tick.common, tick.common, tick.common, tamed=False)
    m = mean_field(x)
    b = step.drift(x, m)
    ahead = x + _ASIDE * tick.h * b
    square, _ = step.stiffness(ahead, step.drift(ahead, mean_field(ahead)))
    move = Move(tick.t, tick.h, m, equation.params, x, x, x, x, 0 * tick.h)
    pace = sum((event.expected_count(move) for event in equation.events), 0 * tick.h)
    parts = (m, b, step.sigmas(x, m), pace, ())
    finite = [jnp.array([jnp.isfinite(a).all() for a in jax.tree.leaves(part)], bool).all() for part in parts]
    return jnp.maximum(jnp.sqrt(square), pace), ~jnp.stack(finite)


def _pilot(hardware: Hardware, equation: Equation, seed: Seed, steps: Array, horizon: Array) -> Pilot:
    sampler, operators, traits = SAMPLERS["random"], operators_of(equation, None, hardware), equation.traits
    stepper = Stepper(equation, operators, SCHEMES["euler"], SAMPLERS["sobol"], tamed=True, jitter=False)
    block = Block(Source(seed.key_data, jnp.uint32(0), _PARTICLES, hardware), 24, _PARTICLES, 0)
    h = horizon / steps.astype(float)

    def rows(states: Array) -> Array:
        return states.reshape(-1, _PARTICLES).T

    def advance(carry: tuple[Pilot, Particles]) -> tuple[Pilot, Particles]:
        (seen, old), count = carry, traits.noises + traits.common_noises
        dw = jnp.sqrt(h) * standard_normal(sampler.uniform(block.source, seen.reached * count, count))
        tick = TimeStep(seen.reached, h * seen.reached.astype(float), h, dw[traits.noises :, 0])
        field = _field(operators, old.cloud(tick.t))
        rates, faults = jax.vmap(functools.partial(_examined, stepper, field, tick), -1, -1)(old.at.x)
        new = stepper.stage(0, block, old, dw[: traits.noises], tick, field)
        broken = ~jnp.isfinite(rows(new.at.x)).all(1)
        unexplained = (np.arange(len(FUNCTIONS)) == (4 if any(e.turn == 0 for e in equation.events) else 1))[
            :, None
        ]
        faults = (faults | (unexplained & broken[None] & ~faults.any())) & broken.any()
        x, slot = jnp.where(broken.any(), old.at.x, new.at.x), seen.reached // (steps // SNAPSHOTS)
        clouds, stiffnesses = put(seen.clouds, slot + 1, rows(x)), put(seen.stiffnesses, slot, rates)
        reached = seen.reached + (~broken.any()).astype(jnp.int32)
        return Pilot(clouds, stiffnesses, reached, faults, jnp.moveaxis(x, -1, 0), seen.outside), new

    states, clocks = stepper.drawn(block)
    outside = stepper.outside(states)
    first = stepper.begun(states, clocks)
    clouds, stiffnesses = (
        jnp.tile(rows(first.at.x)[None], (SNAPSHOTS + 1, 1, 1)),
        jnp.zeros((SNAPSHOTS, _PARTICLES)),
    )
    faults = jnp.zeros((len(FUNCTIONS), _PARTICLES), bool)
    start = Pilot(clouds, stiffnesses, jnp.int32(0), faults, jnp.moveaxis(first.at.x, -1, 0), outside)
    return jax.lax.while_loop(
        lambda now: (now[0].reached < steps) & ~now[0].faults.any(), advance, (start, first)
    )[0]


def pilot_program(problem: ParticleProblem) -> Callable[[float, int, int], Pilot]:
    """`(horizon, steps, attempt) -> Pilot`, for a multiple of 16 steps. Each attempt has its own noise."""

    def arguments(horizon: float, steps: int, attempt: int) -> tuple[Seed, np.integer, np.ndarray]:
        # The replicates of the answer count up from 0, and pilots down from the other end.
        seed = seeds(problem.key_data, np.array([2**32 - 1 - attempt]))
        return Seed(*(part[0] for part in seed)), np.int32(steps), np.asarray(horizon, float_type())

    program = problem.compiled("pilot", functools.partial(_pilot, problem.hardware), *arguments(1.0, 16, 0))
    return lambda horizon, steps, attempt: program(*arguments(horizon, steps, attempt))


def _misfit(hardware: Hardware, equation: Equation, grid: Grid, clouds: Array) -> Array:
    equation = equation.replace(interactions=tuple(one for one in equation.interactions if one.checks_grid))
    ways = [operators_of(equation, way, hardware) for way in (grid, None)]

    def both(rows: Array) -> list[list[Array]]:
        states = rows.T.reshape(*equation.traits.state, -1)
        cloud, others = (
            Cloud(jnp.zeros(()), states, jnp.ones(len(rows))),
            (states + jnp.roll(states, 1, -1)) / 2,
        )
        return [jax.vmap(functools.partial(way.evaluate, _field(way, cloud)), -1)(others) for way in ways]

    errors = [
        jnp.sqrt(jnp.square(gridded - direct).sum() / jnp.square(direct).sum())
        for gridded, direct in zip(*jax.lax.map(both, clouds), strict=True)
    ]
    return jnp.nan_to_num(jnp.stack(errors), nan=0.0).max()


def misfit_program(problem: ParticleProblem, grid: Grid) -> Callable[[Grid, Pilot], float]:
    """For grids of this resolution: the largest error in any interaction, relative to the direct sum."""
    if not any(one.checks_grid for one in problem.equation.interactions):
        return lambda *_: 0.0
    example = in_working_precision((grid, np.zeros((2, _PARTICLES, len(grid.centre)))))
    program = problem.compiled("misfit", functools.partial(_misfit, problem.hardware), *example)
    return lambda grid, seen: float(
        program(in_working_precision(grid), seen.clouds[SNAPSHOTS // 4 :: SNAPSHOTS * 3 // 4])
    )
