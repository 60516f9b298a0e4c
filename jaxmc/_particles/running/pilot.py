"""The pilot, a small particle system that records where it goes, how stiff it is, and what fails first."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._model.coefficients import can_hide_structure
from jaxmc._model.equation import Equation
from jaxmc._model.initial import standard_normal
from jaxmc._model.interactions.base import Prepared
from jaxmc._model.interactions.summary import put, zeros
from jaxmc._model.wall_rates import WallRates, wall_rates
from jaxmc._particles.methods.block import Block, Particles, Stepper, TimeStep, operators_of
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import in_working_precision
from jaxmc._particles.running.residuals import Chords, Residuals, residuals
from jaxmc._particles.scheme.keys import Seed, seeds
from jaxmc._particles.scheme.samplers import SAMPLERS, Source
from jaxmc._particles.scheme.steps import SCHEMES, Step
from jaxmc._problem import policy

FUNCTIONS = ("interaction", "drift", "diffusion", "rate of Jumps", "size of Jumps")
SNAPSHOTS = 16

BINS = 256
"""The residuals are summed in at most this many bins of equally many consecutive steps."""

_PARTICLES, _ATTEMPTS = 128, 256
_ASIDE = 1 / 256
"""A rate is measured this share of a step ahead of a particle, clear of its own kernel's jump at x = y."""


class Pilot(NamedTuple):
    """A tamed run with the direct sum, as far as it stayed finite."""

    clouds: Float[Array, "snapshots n d"]
    """The states at equally spaced times."""
    stiffnesses: Float[Array, "snapshots n"]
    """hλ at those times, where λ is the drift's rate of change or the rate of jumps. NaN once stopped."""
    reached: Int[Array, ""]
    """The step that failed, or the number of steps."""
    faults: Bool[Array, "functions n"]
    """For each of `FUNCTIONS`, which particles it gave no valid value for at that step."""
    last: Float[Array, " n *state"]
    """The states at the start of that step."""
    outside: Float[Array, " events"]
    """The share of the initial law that each event does not admit."""
    t: Float[Array, ""]
    """The time of `last`."""
    fields: list[Array]
    """Along the last axis, the m that particle k sees in snapshot k."""
    residuals: Residuals | None
    """By bin; or None, if the coefficients cannot hide anything from a step."""
    first_rates: WallRates
    """Each particle's rates of crossing between walls and of absorption, at the start."""
    crossings: Float[Array, "snapshots n"]
    """The largest product of h and the rate of crossing between walls, in each bin of consecutive steps."""


class _Look(NamedTuple):
    """What is seen of one particle at the start of a step."""

    m: list[Array]
    move: Array
    """The Euler increment, with the drift divided by hλ where that exceeds 1."""
    stiffness: Array
    faults: Array
    walls: WallRates


def _look(stepper: Stepper, law: list[Prepared], now: TimeStep, x: Array, dw: Array) -> _Look:
    equation, mean_field = stepper.equation, functools.partial(stepper.operators.evaluate, law)
    step = Step(equation, mean_field, now.t, now.h, dw, now.common, dw, tamed=False)
    m = mean_field(x)
    b, sigmas = step.drift(x, m), step.sigmas(x, m)
    ahead = x + _ASIDE * now.h * b
    stiffness = jnp.sqrt(step.stiffness(ahead, step.drift(ahead, mean_field(ahead)))[0])
    still = step.move(x, m)
    jumps = sum((event.expected_count(still) for event in equation.events), 0 * now.h)
    parts = (m, b, sigmas, jumps, ())
    finite = [jnp.array([jnp.isfinite(a).all() for a in jax.tree.leaves(part)], bool).all() for part in parts]
    move = now.h * b / jnp.maximum(stiffness, 1) + step.noise_increment(x, *sigmas)
    return _Look(m, move, jnp.maximum(stiffness, jumps), ~jnp.stack(finite), wall_rates(equation, still))


def _rows(states: Array) -> Array:
    return states.reshape(-1, _PARTICLES).T


def _noted(seen: Pilot, now: TimeStep, look: _Look, x: Array, steps: Array, horizon: Array) -> Pilot:
    """Add the start of a step to the pilot's record. Each snapshot keeps the last state up to its time."""
    due = jnp.arange(SNAPSHOTS + 1.0) * (horizon / SNAPSHOTS) >= now.t - now.h / 2
    slot = jnp.minimum(now.step * SNAPSHOTS // steps, SNAPSHOTS - 1)
    before, walls = seen.stiffnesses[slot], look.walls
    stiffness = jnp.where(jnp.isinf(walls.stopping), jnp.where(before > 0, before, jnp.nan), look.stiffness)
    return seen._replace(
        clouds=jnp.where(due[:, None, None], _rows(x)[None], seen.clouds),
        stiffnesses=put(seen.stiffnesses, slot, stiffness),
        first_rates=jax.tree.map(functools.partial(jnp.where, now.step == 0), walls, seen.first_rates),
        crossings=put(seen.crossings, slot, jnp.fmax(seen.crossings[slot], now.h * walls.crossing)),
        last=jnp.moveaxis(x, -1, 0),
        t=now.t,
        fields=[
            jnp.where(jnp.broadcast_to(due, old.shape), new[..., : SNAPSHOTS + 1], old)
            for old, new in zip(seen.fields, look.m, strict=True)
        ],
    )


def _faults(equation: Equation, look: _Look, x: Array) -> Array:
    """Which function failed for which particle, if a step was not finite. By default, a jump or the drift."""
    broken = ~jnp.isfinite(_rows(x)).all(1)
    suspect = "size of Jumps" if any(event.turn == 0 for event in equation.events) else "drift"
    unexplained = (np.array(FUNCTIONS) == suspect)[:, None] & broken[None] & ~look.faults.any()
    return (look.faults | unexplained) & broken.any()


def _pilot(
    hardware: Hardware,
    equation: Equation,
    seed: Seed,
    steps: Array,
    knots: Array,
    intervals: Array,
    widths: Array,
) -> Pilot:
    sampler, operators, traits = SAMPLERS["random"], operators_of(equation, None, hardware), equation.traits
    stepper = Stepper(equation, operators, SCHEMES["euler"], SAMPLERS["sobol"], True, False, compensated=True)
    block = Block(Source(seed.key_data, jnp.uint32(0), _PARTICLES, hardware), 24, _PARTICLES, 0)
    each, draws = steps // intervals, traits.noises + traits.common_noises + 1

    def advance(carry: tuple[Array, Pilot, Particles, Chords]) -> tuple[Array, Pilot, Particles, Chords]:
        """Step k. One more turn than there are steps looks at the end of the last."""
        k, seen, old, chords = carry
        piece = jnp.minimum(k // each, intervals - 1)
        h = (knots[piece + 1] - knots[piece]) / each.astype(float)
        uniform = sampler.uniform(block.source, k * draws, draws)
        dw = jnp.sqrt(h) * standard_normal(uniform[:-1])
        now = TimeStep(k, knots[piece] + h * (k - piece * each).astype(float), h, dw[traits.noises :, 0])
        law, dw = operators.of_cloud(old.cloud(now.t)), dw[: traits.noises]
        look = jax.vmap(functools.partial(_look, stepper, law, now), -1, -1)(old.at.x, dw)
        new = stepper.stage(0, block, old, dw, now, law)
        faults = _faults(equation, look, new.at.x) & (k < steps)
        seen = _noted(seen, now, look, old.at.x, steps, knots[intervals])._replace(reached=k, faults=faults)
        if seen.residuals is not None:
            found = residuals(equation, widths, chords, look.m, (uniform[-1, 0] + 1) / 2)
            slot = jnp.maximum(k - 1, 0) // jnp.maximum(steps // BINS, 1)
            seen = seen._replace(
                residuals=jax.tree.map(lambda a, b: a.at[slot].add(b), seen.residuals, found)
            )
        counts = (_rows(new.at.x) != _rows(old.at.x)).any(1) | (_rows(look.move) == 0).all(1)
        for event in equation.events:
            counts &= ~jax.vmap(event.outside, -1)(old.at.x + look.move)
        return k + 1, seen, new, Chords(now.t, h, old.at.x, look.move, look.m, counts.astype(float))

    states, clocks = stepper.drawn(block)
    first, zero = stepper.begun(states, clocks), jnp.zeros((), float)
    m = [jnp.zeros((*shape, _PARTICLES)) for shape in traits.field.shapes]
    no_chords = Chords(zero, zero + 1, first.at.x, 0 * first.at.x, m, jnp.zeros(_PARTICLES))
    one_bin = (
        jax.eval_shape(residuals, equation, widths, no_chords, m, zero)
        if can_hide_structure(equation)
        else None
    )
    blank = Pilot(
        clouds=zeros(_rows(states), SNAPSHOTS + 1),
        stiffnesses=jnp.zeros((SNAPSHOTS, _PARTICLES)),
        reached=jnp.int32(0),
        faults=jnp.zeros((len(FUNCTIONS), _PARTICLES), bool),
        last=jnp.moveaxis(states, -1, 0),
        outside=stepper.outside(states),
        t=zero,
        fields=[one[..., : SNAPSHOTS + 1] for one in m],
        residuals=zeros(one_bin, BINS),
        first_rates=WallRates(*jnp.zeros((2, _PARTICLES))),
        crossings=jnp.zeros((SNAPSHOTS, _PARTICLES)),
    )
    start = (jnp.int32(0), blank, first, no_chords)
    return jax.lax.while_loop(lambda now: (now[0] <= steps) & ~now[1].faults.any(), advance, start)[1]


def pilot_program(problem: ParticleProblem) -> Callable[[np.ndarray, int, int, np.ndarray], Pilot]:
    """`(knots, steps, attempt, widths) -> Pilot`. Each attempt has its own noise.

    The steps are a power of two, shared equally among the knots' intervals. Residuals are in the `widths`.
    """

    # The replicates of the answer count up from 0, and pilots down from the other end.
    all_seeds = seeds(problem.key_data, 2**32 - 1 - np.arange(_ATTEMPTS))

    def arguments(knots: np.ndarray, steps: int, attempt: int, widths: np.ndarray) -> tuple:
        seed = Seed(*(part[attempt % _ATTEMPTS] for part in all_seeds))
        padded, widths = in_working_precision(
            (np.pad(knots, (0, policy.MOST_INTERVALS + 1 - len(knots))), widths)
        )
        return seed, np.int32(steps), padded, np.int32(len(knots) - 1), widths

    example = arguments(np.arange(2.0), 1, 0, np.ones(math.prod(problem.equation.traits.state)))
    program = problem.compiled("pilot", functools.partial(_pilot, problem.hardware), *example, brief=True)
    return lambda *given: program(*arguments(*given))
