"""An estimate and its error, by source, from the tallies of a design."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from jaxmc._equation.values import float_type
from jaxmc._methods.richardson import aligned, stretched
from jaxmc._solver.design import Design, Job
from jaxmc._solver.extrapolation import Measured, columns
from jaxmc._solver.tally import Tally

_CAUTION = 2.4
_UNSEEN = 1.5
"""An event that n particles all miss can have probability 3/n, which is twice this error."""


@dataclasses.dataclass(frozen=True)
class Assessment:
    """One column of Romberg's table as the answer. Arrays are by time, then any group, then entry."""

    design: Design
    order: int
    ladder: list[np.ndarray]
    column: np.ndarray
    """The extrapolated light runs."""
    heavy: np.ndarray
    """The heavy run, less the rung that it replaces."""
    biases: dict[str, Measured]
    jump: np.ndarray
    rounding: np.ndarray

    @property
    def groups(self) -> int:
        return self.column.shape[1]

    @property
    def value(self) -> np.ndarray:
        return (self.column + self.heavy).mean(1)

    @property
    def caution(self) -> float:
        """The spread is itself estimated, and stopping at a small one favours estimates that are too low."""
        return 1 + _CAUTION / self.groups

    @property
    def unseen(self) -> np.ndarray:
        """The light runs must see an event too, or its time-step bias would pass for zero."""
        return _UNSEEN * self.jump / (self.design.light * self.design.replicates)

    @functools.cached_property
    def sources(self) -> dict[str, np.ndarray]:
        """The error by source."""
        sampling = np.hypot(self.caution * Measured.of(self.column + self.heavy).noise, self.unseen)
        bounds = {source: bias.bound for source, bias in self.biases.items()}
        return {"sampling": sampling, **bounds, "rounding": self.rounding + 0 * sampling}

    @functools.cached_property
    def error(self) -> np.ndarray:
        """Biases may all point one way, so they add up. Noise is independent of them."""
        bias = sum(part for source, part in self.sources.items() if source != "sampling")
        return np.hypot(self.sources["sampling"], bias)

    @functools.cached_property
    def worst(self) -> float:
        """The largest error at the horizon."""
        return float(self.error[-1].max())


def _rounding(tally: Tally, steps: int, ends: np.ndarray) -> np.ndarray:
    """Rounding in the sums, and in the state, where it builds up as a random walk over the steps."""
    size = np.abs(ends).mean(0)
    if len(tally.glance.jump) != len(size):
        return np.finfo(float_type()).eps * (2 + 0 * size)
    size = np.maximum(size, np.abs(tally.glance.values).mean(0))
    return np.finfo(float_type()).eps * (2 * size + math.sqrt(steps) / 4 * tally.glance.sensitivity)


def _companion_biases(design: Design, tallies: Mapping[Job, Tally], times: int) -> dict[str, Measured]:
    biases = {}
    for source, (rung, jobs) in design.companions.items():
        # The iteration's error changes sign along the path, so its largest counts at every time.
        chosen = slice(None) if times > 1 or source == "iterations" else slice(-1, None)
        others = sum(tallies[job].paths(chosen) for job in jobs) / len(jobs)
        bias = Measured.of(tallies[rung].paths(chosen) - others)
        if source == "iterations":
            biases[source] = Measured(*(np.fmax.reduce(part, 0, keepdims=True) for part in bias))
        else:
            biases[source] = Measured(*(stretched(part, times) for part in bias)) if times > 1 else bias
    return biases


def assess(design: Design, tallies: Mapping[Job, Tally], *, whole_path: bool = False) -> list[Assessment]:
    """An assessment for each supported order of extrapolation: at the horizon, or at all times."""
    chosen = slice(None) if whole_path else slice(-1, None)
    ladder = [tallies[job].paths(chosen) for job in design.ladder]
    heavy = tallies[design.heavy_job].paths(chosen) - ladder[design.anchor]
    if whole_path:
        ladder, heavy = aligned(ladder), stretched(heavy, len(ladder[0]))
    top = tallies[design.ladder[0]]
    rounding = _rounding(top, design.steps, ladder[0][-1])
    # Each entry of a distribution function is the mean of an indicator.
    jump = top.glance.jump.astype(float) if len(top.glance.jump) == len(rounding) else np.ones(1)
    biases = _companion_biases(design, tallies, len(ladder[0]))
    rows = (design.heavy_job.plan.particles[-1], design.ladder[0].plan.particles[-1])
    thinning = max(light / heavy for heavy, light in zip(*rows, strict=False))
    found = []
    for order, (column, bias) in enumerate(columns(ladder, float(np.linalg.norm(rounding)))):
        if whole_path:
            bias = Measured(*(_widened(part, 2 ** (order + 1)) for part in bias))
        # A bias of order 1/N: only the heavy run's is left if the light runs cancel.
        finite_size = biases["particles"].times(1.0 if order or design.anchor else thinning)
        parts = {"steps": bias, **biases, "particles": finite_size}
        found.append(
            Assessment(design, order, ladder, column, heavy, parts, jump, rounding * (1 + order / 2))
        )
    return found


def _widened(bias: np.ndarray, reach: int) -> np.ndarray:
    """Between the ends, the largest bias nearby, because coarse runs are only interpolated there."""
    padded = np.pad(bias, ((reach, reach), (0, 0)), mode="edge")
    nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=0)
    nearby = np.fmax.reduce(nearby, -1)
    return np.concatenate([bias[:1], nearby[1:-1], bias[-1:]])
