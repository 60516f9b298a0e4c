"""What a run returns, and the diagnostics that it takes from its clouds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmc._model.interactions.summary import Summary, take, zeros
from jaxmc._particles.methods.block import PreparedLaw
from jaxmc._particles.methods.clouds import Clouds
from jaxmc._particles.scheme.loops import Count, is_fixed
from jaxmc._particles.scheme.probes import Record

SAMPLE = 256
"""How many final states `solve` looks at closely."""
_CLOUD = 4096
"""How many of each system's final states it compares with the others', and with a mesh."""

Peaks = list[Float[Array, "2"] | None]
"""For each interaction that can turn singular, its largest concentration and the time at which it came."""


def no_peaks(clouds: Clouds) -> Peaks:
    return [None if one.singularity is None else jnp.zeros(2, float) for one in clouds.equation.interactions]


def peaks_after(clouds: Clouds, peaks: Peaks, summaries: list[Summary], level: Count, step: Count) -> Peaks:
    """The peaks so far, given the summaries after one more step. Only the finest level's steps count."""
    t, h = clouds.sizes.time(step, clouds.sizes.steps << level)
    return [
        old
        if share is None or old is None
        else jnp.where((level == clouds.levels - 1) & (share > old[0]), jnp.stack([share, t]), old)
        for old, share in zip(peaks, clouds.operators.concentrations(summaries, h), strict=True)
    ]


def peaks_of(clouds: Clouds, measure: list[Summary]) -> Peaks:
    """The peaks of a measure that is given at each finest step."""
    steps, none = jnp.arange(clouds.layout.steps, dtype=jnp.int32), no_peaks(clouds)
    each = jax.vmap(lambda k: peaks_after(clouds, none, take(measure, k + 1), clouds.levels - 1, k))(steps)
    return jax.tree.map(lambda one: one[jnp.where(steps < clouds.finest_steps, one[:, 0], 0).argmax()], each)  # type: ignore[no-any-return]


class Sample(NamedTuple):
    """Some particles of the finest level at the horizon, on the last axis."""

    states: Float[Array, "*state n"]
    masses: Float[Array, " n"]
    m: list[Array]


class Outcome(NamedTuple):
    """The result of one run. For an array observable, a level's statistics are those of its largest entry."""

    path: Record
    """The probe's record at each recorded time."""
    by_iteration: Record
    """Its record at the horizon, after each iteration."""
    level_means: Float[Array, "iterations levels"]
    """The mean of each level's correction P(fine) - P(coarse), or on level 0 of the observable P itself."""
    level_variances: Float[Array, "iterations levels"]
    sample: Sample
    cloud: Sample | None
    """If there is an interaction, a larger sample, without m."""
    peaks: Peaks
    finite: Bool[Array, ""]
    """Whether every particle stayed finite. An indicator observable would not show it."""
    workspace: PyTree[Array] = None
    """The buffers that the run was lent, for the next replicate."""


def _mean_and_variance(values: Float[Array, "entries n"], masses: Float[Array, " n"]) -> tuple[Array, Array]:
    used, share = (masses > 0).sum().astype(float), (masses / jnp.maximum(masses.sum(), 1e-30))[None]
    mean = jnp.where(share > 0, share * values, 0).sum(1)
    squares = jnp.where(share > 0, share * jnp.square(values - mean[:, None]), 0).sum(1)
    largest = jnp.where(mean.max() < -mean.min(), mean.min(), mean.max())
    return largest, squares.max() * used / jnp.maximum(used - 1, 1)


def outcome_of(
    clouds: Clouds,
    path: Record,
    states: Float[Array, "clouds *state n"],
    masses: Float[Array, "clouds n"],
    law: PreparedLaw,
    peaks: Peaks,
    finite: Array,
) -> Outcome:
    """The outcome of one pass over the clouds, from the first block of each at the horizon."""
    states, law = jax.lax.stop_gradient((states, law))
    size = masses.shape[-1] if is_fixed(clouds.sizes.levels) else min(SAMPLE, masses.shape[-1])

    def sampled(array: Array) -> Array:
        if clouds.stepper.sampler.keeps_identity:
            return array[..., :size]
        # The first particles of a sorted block are its lowest.
        return array[..., masses.shape[-1] // size // 2 :: masses.shape[-1] // size]

    t = clouds.time(clouds.finest_steps)
    values = sampled(jax.vmap(lambda own: clouds.observed(t, own, law))(states))
    corrections = values[::2] - jnp.concatenate([zeros(values[0], 1), values[1::2]])
    statistics = jax.vmap(_mean_and_variance)(corrections, sampled(masses[::2]))
    finest, finest_masses = take((states, masses), clouds.count - 1)
    sample = jax.tree.map(sampled, Sample(finest, finest_masses, clouds.mean_fields(finest, law)))
    cloud = Sample(finest[..., :_CLOUD], finest_masses[:_CLOUD], []) if clouds.equation.interactions else None
    last = take(path, clouds.finest_steps >> clouds.sizes.sparsity)
    by_iteration, means, variances = jax.tree.map(lambda array: array[None], (last, *statistics))
    path = jax.tree.map(lambda array: array[:-1], path)  # The spare row holds no record.
    return Outcome(path, by_iteration, means, variances, sample, cloud, peaks, finite)
