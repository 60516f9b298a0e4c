"""Noise that vanishes at an edge, such as √x at 0, from which the particles come back.

The law's density may be infinite there. Within one step of the edge, in its *boundary layer*, a scheme has
about the right mass but does not know where it lies. Halving the step hardly changes that mass, so an
observable that tells places in the layer apart converges with an order near 0, and the levels all agree.

At a wall it is worse. A step that crosses it is pushed back or absorbed, where the equation's noise would
have vanished, or its drift have grown, before that. The whole law then converges as slowly.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._jax.tracing.values import float_type
from jaxmc._model.equation import Equation
from jaxmc._model.events.base import Boundary
from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.methods.layout import first_block
from jaxmc._particles.methods.outcome import SAMPLE, Sample
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Finding
from jaxmc._particles.running.batch import compile_job
from jaxmc._particles.scheme.steps import Step
from jaxmc._problem import policy

_OCTAVES = 24
"""Distances are tried from the largest one down, over as many halvings as float32 has digits."""
_ZOOMS = 10
"""Each narrows the search for an edge fourfold, so it is found to a millionth of the layer."""
_APART = 2**31 + 2**30
"""The number of the first replicate that is looked at, far from those of the answer."""


def _edge(variance: Callable[[Array], Array], width: Array) -> Array:
    """The offset, within this width, of the least variance that borders on a positive one."""

    def zoom(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        centre, half = bracket
        offsets = centre + half * jnp.linspace(-1.25, 1.25, 11, dtype=float)
        values = jax.vmap(variance)(offsets)
        beside_noise = values[:-2] + values[2:] > 0
        return (offsets[1 + jnp.where(beside_noise, values[1:-1], jnp.inf).argmin()], half / 4), None

    return jax.lax.scan(zoom, (0 * width, width), length=_ZOOMS)[0][0]


def _doubt(
    step: Step, averages: bool, longest: Array, axis: Array, x: Array, m: list[Array]
) -> Float[Array, " entries+1"]:
    """How much the observable varies across the layer that x is in, along one component; or 0 in none.

    One more entry is 1 if a wall acts there in a way that the step does not resolve.
    """
    equation = step.equation
    walls = [one for one in equation.events if isinstance(one, Boundary)]

    def at(offset: Array) -> Array:
        return functools.reduce(lambda state, wall: wall.confined(state), walls, x + offset * axis)

    def variance(offset: Array) -> Array:
        return jnp.nan_to_num(jnp.sum(axis * step.variance(at(offset), m)))

    def observed(offset: Array) -> Array:
        return equation.observable(step.t, at(offset), m, equation.params)

    halvings, sides = 0.5 ** jnp.arange(_OCTAVES, dtype=float), jnp.array([-1.0, 1.0], float)
    distances = longest * halvings
    largest = jax.vmap(lambda far: jax.vmap(variance)(far * sides).max())(distances)
    reached = jnp.square(distances / policy.LAYER_DEVIATIONS) <= largest
    width, noise = jnp.where(reached, distances, 0).max(), jnp.where(reached, largest, 0).max()

    edge = _edge(variance, width)
    move = step.move(at(edge), m)
    push = step.h * jnp.sum(axis * move.drift(move.start))
    driven_back = (jnp.abs(push) > policy.LEAST_PUSH * width) & (variance(edge + jnp.sign(push) * width) > 0)
    on_wall = bool(walls) & (jnp.sum(axis * (at(edge + width) - at(edge - width))) < 1.5 * width)
    stops = jnp.isinf(sum((wall.stopping_rate(move) for wall in walls), jnp.zeros((), float)))
    inside = (variance(edge) < policy.VANISHED * noise) & (driven_back | on_wall) & ~stops
    # The drift at a wall that has stopped x would have thrown it out of the layer, and is far weaker there.
    own = step.move(x, m)
    throw = step.h * jnp.sum(axis * own.drift(x))
    further = step.h * jnp.sum(axis * own.drift(at(jnp.sign(throw) * width)))
    stopped = jnp.isinf(sum((wall.stopping_rate(own) for wall in walls), jnp.zeros((), float)))
    repelled = stopped & (jnp.abs(throw) > jnp.maximum(width, policy.UNLIKE * jnp.abs(further))) & (width > 0)
    at_wall = ((inside & on_wall & any(not wall.loses for wall in walls)) | repelled).astype(float)

    offsets = (width * halvings[:, None] * sides[None]).reshape(-1)
    values = jax.vmap(observed)(jnp.append(edge + offsets, edge))
    whole, innermost = (
        jnp.nan_to_num(jnp.nanmax(one, 0) - jnp.nanmin(one, 0)) for one in (values, values[8:])
    )
    if not averages:
        # A distribution function is the mean of an indicator at every place.
        return jnp.append((inside & (whole > 0)).astype(float), at_wall)
    # A continuous observable counts if a sixteenth of the layer holds half of its change, as for x^¼.
    sharp = equation.observable.jumps("x") | (2 * innermost >= whole)
    return jnp.append(jnp.where(inside & sharp, whole, 0), at_wall)


def _mean_doubt(
    averages: bool, equation: Equation, sample: Sample, t: Array, h: Array
) -> Float[Array, " entries+1"]:
    """The mean of `_doubt` over a sample, taking for each particle the component where it is largest."""
    traits, shares = equation.traits, sample.masses / sample.masses.sum()
    own, common = jnp.zeros(traits.noises, float), jnp.zeros(traits.common_noises, float)
    step = Step(equation, lambda _: [], t, h, own, common, own, tamed=False)
    variances = jax.vmap(step.variance, -1)(sample.states, sample.m).reshape(len(shares), -1)
    longest = policy.LAYER_DEVIATIONS * jnp.sqrt(jnp.nan_to_num(variances).max(0))

    def along(component: tuple[Array, Array]) -> Array:
        return jax.vmap(functools.partial(_doubt, step, averages, *component), -1)(sample.states, sample.m)

    axes = jnp.eye(len(longest), dtype=float).reshape(-1, *traits.state)
    return (shares[:, None] * jax.lax.map(along, (longest, axes)).max(0)).sum(0)


def observable_sees_layer(now: Assessment, pilots: Pilots) -> Finding | None:
    """The mass in a boundary layer, times the observable's change across it, is above the tolerance."""
    runs, design, problem = now.runs, now.design, now.runs.problem
    equation, finest = problem.equation, design.hierarchy[0]
    noises = (equation.diffusion, equation.common_diffusion)
    rough = any(one is not None and one.rough("x") for one in noises)
    walled = any(isinstance(one, Boundary) and one.guards() for one in equation.events)
    # A polynomial changes across a layer by no more than the layer's width, which falls with the step.
    seen = rough and not (problem.probe.averages and equation.observable.is_polynomial)
    if problem.probe.is_idle or not (seen or (walled and (rough or not equation.drift.is_polynomial))):
        return None
    final, t = runs.tallies[finest].final, np.asarray(design.horizon, float_type())
    measure = functools.partial(_mean_doubt, averages := problem.probe.averages)
    program = problem.compiled(("boundary layer", averages), measure, final.sample, t, t, brief=True)

    def doubt(samples: list[Sample], steps: float) -> float:
        mean = np.mean([program(one, t, np.asarray(t / steps, t.dtype)) for one in samples], 0)
        return float((runs.relative(final.in_answer(mean[:-1])) + mean[-1] * runs.sensitivity).max())

    samples = [final.sample]
    # A far wider layer tells whether there is one at all. If so, a small mass in it takes more particles.
    if doubt(samples, design.steps) <= 1 and doubt(samples, design.steps / policy.WIDER_LAYER) > 0:
        count = min(design.base, first_block(finest.plan))
        run = compile_job(problem, finest.varied(method="particles", particles=count))
        samples += [run(_APART + i, 1).looks.sample for i in range(policy.WATCHED_PARTICLES // SAMPLE - 1)]
    if doubt(samples, design.steps) <= 1:
        return None
    symptom = (
        "particles gather at an edge where the noise vanishes or the drift is singular, and the answer "
        f"depends on what happens within one step of it, even with {design.steps} steps"
    )
    return Finding(symptom, design.with_more_steps() if design.steps < policy.WATCHED_STEPS else None)
