"""Halving a mesh until the error is within the tolerance."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmc._density import romberg
from jaxmc._density.long_run import settling_time
from jaxmc._density.mesh import Mesh
from jaxmc._density.runs import Run, Runner
from jaxmc._problem import policy
from jaxmc._problem.budget import Budget
from jaxmc._problem.engine import Report

_LOPSIDED = 8.0
"""If the cells or the steps make this many times the other's error, only they are halved. Cost only."""
_LARGEST_SPECTRUM = 640
"""The most cells for which all eigenvalues are found, in about a third of a second."""


class Reading(NamedTuple):
    """What is wanted of a run, by row and entry."""

    values: np.ndarray
    bounds: dict[str, np.ndarray]
    """By source, errors that a comparison of meshes would not show."""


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
        """The largest ratio of an error to what is allowed."""
        return float(
            np.nan_to_num(error[-len(self.allowed) :] / self.allowed, nan=np.inf, posinf=np.inf).max()
        )


class Hierarchy:
    """Runs on a mesh and on its halvings. From one level to the next, both cells and steps are halved."""

    def __init__(
        self,
        runner: Runner,
        base: Mesh,
        read: Callable[[Run], Reading],
        allow: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """`allow` gives the error that is allowed in the last rows of some values."""
        self.runner, self.base, self._read, self._allow = runner, base, read, allow
        self.levels = [(level, level) for level in range(policy.FEWEST_LEVELS)]
        """How often the cells and the steps are halved on each level."""
        self._solved: dict[tuple[int, int], tuple[Run, Reading]] = {}

    def _at(self, level: tuple[int, int]) -> tuple[Run, Reading]:
        if level not in self._solved:
            run = self.runner.run(self.base.refined(*level), stride=2 ** level[1])
            self._solved[level] = run, self._read(run)
        return self._solved[level]

    @property
    def runs(self) -> list[Run]:
        return [self._at(level)[0] for level in self.levels]

    @property
    def values(self) -> list[np.ndarray]:
        return [self._at(level)[1].values for level in self.levels]

    def refine(self, budget: Budget, report: Report) -> tuple[Verdict, str]:
        """The verdict once it meets the tolerance; or else the last, and why there is no better."""
        while True:
            verdict, finest = self.verdict(), self.runs[-1].mesh
            excess = verdict.excess(verdict.error)
            if excess <= 1 and not verdict.unresolved:
                return verdict, ""
            report(1 / (1 + np.log10(max(excess, 1))), f"{finest.cells} cells, {finest.steps} steps")
            if not verdict.unresolved and (floor := self._floor(verdict)):
                return verdict, floor
            levels = self._following(verdict)
            if obstacle := self._obstacle(self.base.refined(*levels[-1]), budget.after(self.runner.cost)):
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

    def unbounded(self, run: Run, failure: str) -> tuple[Verdict, str]:
        """Like `refine`, where there is nothing but one run that does not resolve the equation."""
        self.levels, self._solved = [(0, 0)], {(0, 0): (run, reading := self._read(run))}
        return Verdict(reading.values, reading.bounds, self._allow(reading.values), failure), failure

    def _obstacle(self, mesh: Mesh, budget: Budget) -> str:
        runner, finest = self.runner, self.runs[-1].mesh
        if (
            mesh.cells > runner.most_cells
            or mesh.steps > policy.MOST_STEPS
            or mesh.cells * mesh.steps > policy.LARGEST_MESH
        ):
            return f"the engine takes no mesh finer than these {finest.cells} cells and {finest.steps} steps"
        return budget.obstacle(cost := runner.cost_of(mesh), cost * runner.seconds_per_cost)

    @staticmethod
    def _floor(verdict: Verdict) -> str:
        """Why no finer mesh would help, if an error that it does not lessen is too large and is the most."""
        causes = {
            "domain": "mass leaves the domain, or reaches states at which a function is not finite",
            "initial": "the initial law is not known more closely, as in a heavy tail or at a jump",
            "rounding": "float64 holds no more digits",
        }
        rest = verdict.excess(verdict.sources["steps"] + verdict.sources["grid"])
        return next(
            (cause for name, cause in causes.items() if verdict.excess(verdict.sources[name]) > max(1, rest)),
            "",
        )

    def verdict(self) -> Verdict:
        """What the present levels give."""
        column, bounds = self.values, self._at(self.levels[-1])[1].bounds
        values, error = romberg.best(column)
        error = np.where(romberg.diverges(column, 1e3 * bounds["rounding"]), np.inf, error)
        # One more run, with the cells of the second finest and the steps of the third, tells the two apart.
        between = self._at((self.levels[-2][0], self.levels[-3][1]))[1].values
        parts = np.abs([column[-2] - between, between - column[-3]]) + 1e-100
        sources = dict(zip(("steps", "grid"), error * (parts / parts.sum(0)), strict=True))
        sources["initial"] = self._initial_error
        for name, bound in bounds.items():
            sources[name] = sources.get(name, 0) + bound
        return Verdict(values, sources, self._allow(values), self._unresolved())

    @functools.cached_property
    def _initial_error(self) -> np.ndarray:
        """The change that a cruder rule for the initial law makes."""
        run, reading = self._at(self.levels[-1])
        if self.runner.equation.initial.is_exact:
            return np.zeros_like(reading.values)
        crude = self.runner.run(run.mesh, run.stride, self.runner.start(coarse=True))
        return np.abs(self._read(crude).values - reading.values)

    def _unresolved(self) -> str:
        """Whether the equation is resolved, whatever the observable."""
        run, share = self.runs[-1], policy.UNRESOLVED_SHARE
        # The distribution function at each time of the first mesh, averaged over each of its cells.
        laws = [one.cdf[:, :-1].reshape(len(one.cdf), self.base.cells, -1).mean(2) for one in self.runs[-3:]]
        before, last = (np.abs(fine - coarse).mean(1) for coarse, fine in itertools.pairwise(laws))
        if last.max() > min(share, max(before.max() / policy.LAW_RATIO, policy.SAME_LAW)):
            when = self.base.times[last.argmax()]
            return f"the law at t = {when:.3g} has not converged as the mesh was refined"
        if run.aliasing > share:
            return "an interaction is narrower than the cells"
        if run.unseen.sum() > share:
            return f"a coefficient changes within a step near t = {run.mesh.times[run.unseen.argmax()]:.3g}"
        if (residuals := np.asarray(run.records.residual)).max() > share:
            when = run.mesh.times[residuals.argmax()]
            return f"the iteration for the mean field does not converge in a step near t = {when:.3g}"
        return self._unsettled() if np.isinf(self.runner.equation.horizon) else ""

    def _unsettled(self) -> str:
        horizon = self.base.times[-1]
        if settling_time(self.runs[-1], policy.STILL_SETTLED) == horizon:
            return f"on a finer mesh the law is still moving at t = {horizon:.3g}"
        run = [one for one in self.runs if one.mesh.cells <= _LARGEST_SPECTRUM or one is self.runs[0]][-1]
        if self.runner.equation.interactions and (rate := self.runner.linearised(run)[0].real) * horizon > 1:
            return (
                f"the law rests in an unstable state, from which a disturbance grows at the rate {rate:.2g}"
            )
        return ""
