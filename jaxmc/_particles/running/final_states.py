"""A close look at a few final states, for what the spread between replicates cannot show."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._jax.tracing.values import float_type
from jaxmc._model.equation import Equation
from jaxmc._particles.methods.outcome import Sample
from jaxmc._problem import policy

_STRETCHES = (1.0, 3.0, 8.0, 64.0, 4096.0)
_NUDGE = 2.0**-10
_SLIGHT = 0.01
"""A particle with less than this share of the largest mass stands for a far tail, and is not typical."""


class Looks(NamedTuple):
    """The observable and the statistic at and around a sample of final states, from the device."""

    sample: Sample
    values: Float[Array, "copies entries n"]
    """The observable on the sample, on copies stretched about its centre, and on two copies barely moved."""
    gain: Float[Array, "answers entries"] | None
    """The absolute values of the statistic's partial derivatives."""
    alone: Float[Array, "copies answers n"] | None
    """Under common noise, the statistic of a system that stands wholly where one of these particles does."""


def look(equation: Equation, sample: Sample, t: Array) -> Looks:
    """Evaluate the observable on scaled copies of a sample, to find its discontinuities and its slopes."""
    states = sample.states
    factors = np.array([*_STRETCHES, 1 + _NUDGE, 1 - _NUDGE], states.dtype).reshape(-1, *[1] * states.ndim)
    pulls = np.where(factors > 2, 1 - factors, 0).astype(states.dtype)
    copies = factors * states[None] + pulls * states.mean(-1, keepdims=True)[None]
    observe = jax.vmap(equation.observable, (None, -1, -1, None), -1)
    values = jax.vmap(lambda copy: observe(t, copy, sample.m, equation.params))(copies)
    if equation.statistic is None:
        return Looks(sample, values, None, None)
    mean, size = values[0].mean(1), _NUDGE * jnp.maximum(jnp.abs(values[0]).mean(1), _NUDGE)
    moved = jax.vmap(equation.statistic, 0, -1)(mean[None] + jnp.diag(size))
    alone = jax.vmap(jax.vmap(equation.statistic, -1, -1))(values) if equation.traits.common_noises else None
    return Looks(sample, values, jnp.abs(moved - equation.statistic(mean)[:, None]) / size[None], alone)


def _jump(copies: Float[np.ndarray, "copies n entries"], rough: bool, reach: int) -> np.ndarray:
    """The height of each piecewise constant entry's discontinuity, from the nearest copy that crosses one.

    A smoothed step counts too: a bounded function that is all but flat on the sample, and has made most of
    its change by the copy numbered `reach`.
    """
    changes = np.abs(copies[: len(_STRETCHES)] - copies[0, :1])
    changes, finite = np.where(np.isfinite(changes), changes, 0).max(1), np.isfinite(changes).all((0, 1))
    # A test that none of the copies passes may still be a narrow window, so it counts as an indicator.
    jump = np.full(copies.shape[2], float(rough))
    for seen in changes[::-1]:
        jump = np.where(seen > 0, seen, jump)
    ordered, height = np.sort(copies[0], 0), changes.max(0)
    tied = (ordered[1:] == ordered[:-1]).mean(0) > 0.25
    flat = np.ptp(ordered[len(ordered) // 8 : -(len(ordered) // 8) or None], axis=0) < policy.FLAT * height
    smoothed = flat & finite & (2 * changes[reach] >= height)
    return np.where(smoothed, height, np.where(tied, jump, 0))


class FinalCloud(NamedTuple):
    """Some final states of one system, on the host, and their shares of the mass."""

    states: Float[np.ndarray, "n d"]
    masses: Float[np.ndarray, " n"]


def clouds_of(samples: Sample | None) -> list[FinalCloud]:
    """The cloud of each replicate in a batch."""
    pairs = (
        () if samples is None else zip(np.asarray(samples.states), np.asarray(samples.masses), strict=True)
    )
    return [FinalCloud(x.reshape(-1, len(w)).T[w > 0], w[w > 0] / w.sum(dtype=float)) for x, w in pairs]


class FinalStates:
    """A sample of final states on the host. States and values are by particle, then by component or entry."""

    def __init__(self, looks: Looks, equation: Equation) -> None:
        self._looks, self._equation = looks, equation
        self.sample = looks.sample
        present = looks.sample.masses > _SLIGHT * looks.sample.masses.max()
        self.masses = np.asarray(looks.sample.masses)[present]
        self.states = np.asarray(looks.sample.states).reshape(-1, len(present)).T[present].astype(float)
        self._copies = np.asarray(looks.values).swapaxes(1, 2)[:, present].astype(float)
        self.values = self._copies[0]

    @functools.cached_property
    def jump(self) -> np.ndarray:
        """The height of the discontinuity in each piecewise constant entry of the observable, or else 0."""
        moves = bool((self.states != self.states[:1]).any() or self._equation.events)
        return _jump(self._copies, moves and self._equation.observable.jumps("x"), 2)

    @property
    def answer_jump(self) -> np.ndarray:
        """`jump` in the answer's units. Under common noise, a whole system can cross the discontinuity."""
        equation = self._equation
        if not equation.traits.common_noises:
            return self.in_answer(self.jump)
        looks = self._looks
        alone = np.asarray(looks.values if looks.alone is None else looks.alone)
        alone = alone.swapaxes(1, 2)[:, looks.sample.masses > 0]
        kinked = equation.statistic is not None and equation.statistic.rough("mean")
        return _jump(alone.astype(float), kinked or equation.observable.rough("x", "m"), 3)

    def rounding(self, roundings: int) -> np.ndarray:
        """The error from rounding the observable, and from rounding the state this many times.

        Equal increments round alike, so the state's errors add up. Each is a quarter of a unit on average.
        """
        # Of the two one-sided slopes the smaller counts, so the edge of an indicator has none.
        up, down = (self._copies[-2] - self.values) / _NUDGE, (self.values - self._copies[-1]) / _NUDGE
        slopes = np.nan_to_num(np.where(np.abs(up) < np.abs(down), up, down), posinf=0, neginf=0)
        sizes = 2 * np.nan_to_num(np.abs(self.values)).mean(0) + roundings / 4 * np.abs(slopes.mean(0))
        return np.finfo(float_type()).eps * sizes

    def in_answer(self, errors: np.ndarray) -> np.ndarray:
        """Propagate errors in the observable's mean through the statistic, to first order."""
        gain = self._looks.gain
        return errors if gain is None else np.where(np.isfinite(gain), gain, 0) @ errors
