"""The model's expectations at any times and their derivatives, one estimate for each replicate."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable

import jax
import numpy as np

from jaxmc._calibration.effort import Effort
from jaxmc._calibration.observations import Observations
from jaxmc._calibration.parameters import Parameters
from jaxmc._calibration.runs import BATCH, Runs, run_batch
from jaxmc._equation.model import numeric
from jaxmc._interactions.grid import Grid, cubic
from jaxmc._methods.richardson import extrapolated
from jaxmc._solver.devices import Devices
from jaxmc._solver.problem import Problem

DIFFERENCE = 0.025
"""The step of a central difference, as a share of the parameter's size."""


def interpolated(paths: np.ndarray, shares: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Cubic interpolation of paths, by replicate, step and column, at `shares` of their length.

    Its error is of order h⁴, and so below the h² of an extrapolated run.
    """
    steps = paths.shape[1] - 1
    below = np.clip((shares * steps).astype(int), 1, steps - 2)
    weights = cubic(shares * steps - below)
    return np.sum([weight * paths[:, below + offset, columns] for offset, weight in weights.items()], 0)


class Predictor:
    """Evaluates the model on noise that stays fixed, so that estimates are smooth in the parameters."""

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        observations: Observations,
        devices: Devices,
        pulse: Callable[[], None],
    ) -> None:
        self.problem, self.parameters, self.observations = problem, parameters, observations
        self.devices, self._pulse = devices, pulse
        self.horizon = float(observations.times[-1] or problem.model.horizon)
        self.times = np.union1d(np.linspace(0, self.horizon, 257), observations.times)
        self.seconds_per_cost = math.inf
        # Values, derivatives and measurements of bias have many of their runs in common.
        self._runs = functools.lru_cache(2 * len(parameters.start) + 8)(self._run)

    def _run(self, effort: Effort, vector: tuple[float, ...], direction: int, horizon: float) -> Runs:
        model = self.problem.model.replace(params=self.parameters.params(np.array(vector)), horizon=horizon)
        problem = dataclasses.replace(self.problem, model=numeric(model))
        tangent = self.parameters.tangent(np.eye(1, len(vector), direction)[0])
        batches, began = [], time.monotonic()
        for first in range(0, effort.replicates, BATCH):
            batches.append(run_batch(problem, self.devices, effort.plan(problem), tangent, first))
            self._pulse()
        self.seconds_per_cost = min(self.seconds_per_cost, (time.monotonic() - began) / effort.cost(problem))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)

    def runs(self, effort: Effort, vector: np.ndarray, direction: int = 0, share: float = 1.0) -> Runs:
        """The runs of `effort.steps` steps, over a share of the time that is observed."""
        return self._runs(effort.replace(differences=False), tuple(vector), direction, share * self.horizon)

    def _estimate(
        self,
        effort: Effort,
        vector: np.ndarray,
        direction: int | None,
        times: np.ndarray,
        columns: np.ndarray,
    ) -> np.ndarray:
        rungs = []
        for steps in (effort.steps, effort.steps // 2):
            runs = self.runs(effort.replace(steps=steps), vector, direction or 0)
            if not runs.finite.all():
                return np.full((effort.replicates, len(times)), np.nan)
            rungs.append(
                interpolated(runs.path if direction is None else runs.slope, times / self.horizon, columns)
            )
        return extrapolated(rungs, 1)[0]

    def values(self, effort: Effort, vector: np.ndarray) -> np.ndarray:
        """By replicate and observation; NaN if any particle was not finite."""
        return self._estimate(effort, vector, None, self.observations.times, self.observations.columns)

    def curves(self, effort: Effort, vector: np.ndarray) -> np.ndarray:
        """The expectation at each of `times`, of the observable's shape."""
        shape = (len(self.times), *self.problem.traits.output)
        rows, columns = np.indices((shape[0], math.prod(shape[1:]))).reshape(2, -1)
        return self._estimate(effort, vector, None, self.times[rows], columns).mean(0).reshape(shape)

    def spread(self, effort: Effort, vector: np.ndarray) -> np.ndarray:
        """The standard deviation of each entry of the observable at the last time."""
        return np.nan_to_num(self.runs(effort, vector).spread.mean(0, dtype=float), posinf=0.0)

    def pathwise(self, effort: Effort, vector: np.ndarray) -> np.ndarray:
        """Derivatives through the solver, by replicate, observation and parameter."""
        effort, where = effort.lightest(), (self.observations.times, self.observations.columns)
        return np.stack([self._estimate(effort, vector, j, *where) for j in range(len(vector))], -1)

    def differenced(self, effort: Effort, vector: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The same as central differences on shared noise, which see jumps and stay within the bounds."""
        low, high = self.parameters.within(vector, DIFFERENCE * size, DIFFERENCE * size)

        def slope(j: int) -> np.ndarray:
            chosen = np.arange(len(vector)) == j
            below, above = (self.values(effort, vector + chosen * end) for end in (low, high))
            return (above - below) / (high[j] - low[j])

        return np.stack([slope(j) for j in range(len(vector))], -1)

    def regridded(self, effort: Effort, vector: np.ndarray) -> Effort:
        """With the grid moved to where the particles go at these parameters.

        Where they go depends on the grid, so the move is repeated until the grid keeps its width.
        """
        for _ in range(6):
            if effort.grid is None:
                break
            small = effort.replace(particles=min(effort.particles, 256), replicates=BATCH)
            clouds = np.stack([self.runs(small, vector, 0, share).cloud for share in (1e-9, 0.25, 0.5, 1.0)])
            if not np.isfinite(clouds).all():
                break
            old, new = effort.grid, Grid.around(clouds.reshape(len(clouds), -1, clouds.shape[-1]))
            for _ in range(old.resolution):
                new = new.refined()
            effort = effort.replace(grid=new)
            moved = np.abs(np.subtract(new.centre, old.centre)) + np.abs(np.subtract(new.scale, old.scale))
            if (moved < 0.2 * np.array(new.scale)).all():
                break
        return effort
