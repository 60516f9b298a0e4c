"""Halving a mesh until the error is within the tolerance."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc._density import romberg
from jaxmc._density.mesh import Mesh
from jaxmc._density.resolution import unresolved
from jaxmc._density.runs import Run
from jaxmc._density.survey import Survey
from jaxmc._problem import policy
from jaxmc._problem.budget import Budget
from jaxmc._problem.engine import Report

_LOPSIDED = 8.0
"""If the cells or the steps make this many times the other's error, only they are halved. Cost only."""
_REPEATS = 1.5
"""A refinement costs at most this many times its finest run, with the coarser ones that it needs."""


class Reading(NamedTuple):
    """What is wanted of a run, by row and entry."""

    values: np.ndarray
    bounds: dict[str, np.ndarray]
    """By source, errors that a comparison of meshes would not show."""
    sizes: np.ndarray
    """By how much the values are taken to be off if all of an interaction is."""


class Verdict(NamedTuple):
    """The best values that a hierarchy gives."""

    values: np.ndarray
    sources: dict[str, np.ndarray]
    allowed: np.ndarray
    """For the last rows, which are held to the tolerance."""
    unresolved: str
    """What shows that the meshes do not resolve the equation, if anything does. Then no error is known."""

    @property
    def error(self) -> np.ndarray:
        return np.sum(list(self.sources.values()), 0)

    def excess(self, error: np.ndarray) -> float:
        """The largest ratio of an error to what is allowed, among the values that are numbers."""
        held = slice(-len(self.allowed), None)
        ratios = np.where(np.isfinite(self.values[held]), error[held] / self.allowed, 0)
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())


class Hierarchy:
    """Runs on a mesh and on its halvings. From one level to the next, both cells and steps are halved."""

    def __init__(
        self,
        survey: Survey,
        read: Callable[[Run], Reading],
        allow: Callable[[np.ndarray], np.ndarray],
        jointly: bool = False,
    ) -> None:
        """`allow` gives the error that is allowed in the last rows of some values. See `romberg.best` too."""
        self._jointly = jointly
        self.runner, self.survey, self._read, self._allow = survey.runner, survey, read, allow
        self.levels = [(level, level) for level in range(policy.FEWEST_LEVELS)]
        """How often the cells and the steps are halved on each level."""
        self._solved: dict[tuple[int, int], tuple[Run, Reading]] = {}

    def _at(self, level: tuple[int, int]) -> tuple[Run, Reading]:
        if level not in self._solved:
            run = self.runner.run(self.survey.mesh.refined(*level), stride=2 ** level[1])
            self._solved[level] = run, self._read(run)
        return self._solved[level]

    @property
    def runs(self) -> list[Run]:
        return [self._at(level)[0] for level in self.levels]

    @property
    def values(self) -> list[np.ndarray]:
        return [self._at(level)[1].values for level in self.levels]

    def extrapolated(self) -> tuple[np.ndarray, np.ndarray]:
        """The best values and their error.

        Where a drift swamps the noise, a mesh puts a diffusion of first order in the place of that noise. To
        extrapolate it away would remove the noise too, so first order is for models that have none.
        """
        return romberg.best(self.values, 1 if self.runner.equation.diffusion is None else 2, self._jointly)

    def refine(self, budget: Budget, report: Report) -> tuple[Verdict, str]:
        """The verdict once it meets the tolerance; or else the last, and why there is no better."""
        if failure := self.survey.failure:
            reading = self._read(run := self.survey.run)
            self.levels, self._solved = [(0, 0)], {(0, 0): (run, reading)}
            return Verdict(reading.values, reading.bounds, self._allow(reading.values), failure), failure
        while True:
            verdict, finest = self.verdict(), self.runs[-1].mesh
            excess = verdict.excess(verdict.error)
            if excess <= 1 and not verdict.unresolved:
                return verdict, ""
            report(1 / (1 + np.log10(max(excess, 1))), f"{finest.cells} cells, {finest.steps} steps")
            if not verdict.unresolved and (floor := self._floor(verdict)):
                return verdict, floor
            levels = self._following(verdict)
            if obstacle := self._obstacle(self.survey.mesh.refined(*levels[-1]), budget):
                return verdict, f"{verdict.unresolved}, and {obstacle}" if verdict.unresolved else obstacle
            self.levels = levels

    def _following(self, verdict: Verdict) -> list[tuple[int, int]]:
        """One more level; or if the cells or the steps make nearly all the error, more of those on all."""
        in_steps, in_cells = (verdict.excess(verdict.sources[name]) for name in ("steps", "grid"))
        # The fourth level is the first to allow an extrapolation, which gains more than any balance.
        if len(self.levels) > policy.FEWEST_LEVELS and not verdict.unresolved:
            if in_cells > _LOPSIDED * in_steps:
                return [(cells + 1, steps) for cells, steps in self.levels]
            if in_steps > _LOPSIDED * in_cells:
                return [(cells, steps + 1) for cells, steps in self.levels]
        return [*self.levels, (self.levels[-1][0] + 1, self.levels[-1][1] + 1)]

    def _obstacle(self, mesh: Mesh, budget: Budget) -> str:
        runner, finest = self.runner, self.runs[-1].mesh
        if (
            mesh.cells > runner.most_cells
            or mesh.steps > policy.MOST_STEPS
            or mesh.cells * mesh.steps > policy.LARGEST_MESH
        ):
            return f"the engine takes no mesh finer than these {finest.cells} cells and {finest.steps} steps"
        cost = _REPEATS * runner.cost_of(mesh)
        return budget.after(runner.cost).obstacle(
            cost, budget.hardware.agreed(cost * runner.seconds_per_cost)
        )

    @staticmethod
    def _floor(verdict: Verdict) -> str:
        """Why no finer mesh would help, if an error that it does not lessen is too large and is the most."""
        causes = {
            "domain": "mass leaves the domain, or reaches states at which a function is not finite",
            "initial": "the initial law is not known more closely, as in a heavy tail or at a jump",
            "rounding": "float64 holds no more digits",
        }
        rest = max(1, verdict.excess(verdict.sources["steps"] + verdict.sources["grid"]))
        return next(
            (cause for name, cause in causes.items() if verdict.excess(verdict.sources[name]) > rest),
            "",
        )

    def verdict(self) -> Verdict:
        """What the present levels give."""
        column, reading = self.values, self._at(self.levels[-1])[1]
        values, error = self.extrapolated()
        if not self._jointly:
            error = np.where(romberg.diverges(column, 1e3 * reading.bounds["rounding"]), np.inf, error)
        # One more run, with the cells of the second finest and the steps of the third, tells the two apart.
        between = self._at((self.levels[-2][0], self.levels[-3][1]))[1].values
        parts = np.abs([column[-2] - between, between - column[-3]]) + 1e-100
        sources = dict(zip(("steps", "grid"), error * (parts / parts.sum(0)), strict=True))
        sources["initial"] = self._initial_error
        before, last = (run.aliasing for run in self.runs[-2:])
        # A resolved kernel's aliasing is of second order, and is extrapolated away with the rest.
        sources["grid"] += last * (last * policy.LARGEST_RATIO[2] > before) * reading.sizes
        for name, bound in reading.bounds.items():
            sources[name] = sources.get(name, 0) + bound
        return Verdict(values, sources, self._allow(values), unresolved(self.runner, self.runs))

    @functools.cached_property
    def _initial_error(self) -> np.ndarray:
        """The change that a cruder rule for the initial law makes."""
        run, reading = self._at(self.levels[-1])
        if self.runner.equation.initial.is_exact:
            return np.zeros_like(reading.values)
        crude = self.runner.run(run.mesh, run.stride, self.runner.start(coarse=True))
        return np.abs(self._read(crude).values - reading.values)
