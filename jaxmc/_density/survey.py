"""Finding a first mesh: its domain, its nodes and its steps.

Nothing is known at first, not even the units. A cheap run on a mesh that spans many orders of magnitude
shows where the law goes, a better mesh is laid there, and so on until a mesh suits its own solution.
"""

import numpy as np

from jaxmc._density import features, monitors
from jaxmc._density.mesh import Mesh
from jaxmc._density.runs import Run, Runner
from jaxmc._density.spacing import Landmarks, spaced
from jaxmc._density.stepping import has_hidden_structure
from jaxmc._errors import SolveError
from jaxmc._problem import policy
from jaxmc._problem.budget import Budget

_CELL_GROWTH, _STEP_GROWTH, _FIRST_GROWTH = 0.35, 0.5, 0.7
"""The most by which a cell, a step, and either on the very first mesh, exceeds its neighbour, as a share."""
_FIRST_RANGE = 1e-6, 1e9
"""The first mesh's finest cell and its reach, in units of the initial law's spread, or else of its place."""
_WIDENING = 1e4
"""Of a domain that loses mass. Cells grow geometrically, so to overshoot is cheap."""
_STRICTER = 1e3
"""After a loss, this many times less mass is trimmed, so that the domain does not swing to and fro."""
_MOST_ROUNDS = 16
_MOST_ATOMS = 32
"""A discrete initial law has its atoms on nodes, if they are no more than these."""
_SLACK = 2.5
"""A mesh is kept if no cell or step is this many times too long."""
_SNAPSHOTS = 4
"""The times at which the cells are searched."""


class Unresolved(Exception):
    """No mesh was found that resolves the equation. The message says what was seen."""


class Survey:
    """The search for a mesh. `mesh` is the best so far, and `run` the last solution."""

    run: Run
    failure = ""
    """Why the search was given up, if it was."""

    def __init__(self, runner: Runner, budget: Budget, times: np.ndarray, smallest: float) -> None:
        """The steps will end on each of `times`. An expectation below `smallest` is of no interest."""
        self.runner, self._budget, self._smallest = runner, budget, smallest
        self.space, self.time = Landmarks(), Landmarks(np.unique(times).tolist())
        self.even = runner.walls[0].wraps and bool(np.isinf(runner.equation.horizon))
        """Whether cells are equal. On a circle, unequal ones would make a free phase creep for ever."""
        self.longest_step = np.inf
        self._trimmed_mass = policy.TRIMMED_MASS
        self.mesh = Mesh(self._first_nodes(), self._first_times(times[-1]), runner.walls)

    def _first_nodes(self) -> np.ndarray:
        (points, masses), (low, high) = self.runner.initial, self.runner.walls
        atoms = np.unique(points) if self.runner.equation.initial.is_discrete else points
        landings = [wall.landing for wall in (low, high) if wall.landing is not None]
        for place in (*landings, *(atoms if len(atoms) <= _MOST_ATOMS and not self.even else [])):
            self.space.add_break(place)
        quantiles = points[np.searchsorted(masses.cumsum(), np.arange(1, 16) / 16)]
        centre, spread = quantiles[7], quantiles[-1] - quantiles[0]
        finest, reach = np.multiply(spread or np.ptp(points) or abs(centre) or 1.0, _FIRST_RANGE)
        ends = np.clip(
            [min(points[0], centre - reach), max(points[-1], centre + reach)], low.place, high.place
        )
        nodes = np.union1d(ends, quantiles)
        marks = Landmarks(self.space.breaks, [] if spread else [(centre, finest)])
        return spaced(nodes, np.ones(len(nodes) - 1), marks, _FIRST_GROWTH)

    def _first_times(self, horizon: float) -> np.ndarray:
        marks = Landmarks(self.time.breaks, [(0.0, 1e-4 * horizon)])
        return spaced(np.array([0, horizon]), np.array([4.0]), marks, _FIRST_GROWTH)

    def adapt(self) -> None:
        """Improve the mesh until it suits its solution, or raise `Unresolved`."""
        for attempt in range(_MOST_ROUNDS):
            self._solve()
            run, mesh = self.run, self.mesh
            emphasis = monitors.Emphasis.of(self.runner, run, self._smallest)
            leaks = np.abs(run.final.lost) * emphasis.either[[0, -1]] > policy.LOST_MASS
            # The first mesh is too wide and too coarse to search.
            unresolved = not attempt or self._search(emphasis)
            better = self._better(emphasis, leaks)
            # A singular law wants finer cells for ever. The hierarchy will tell what the present ones cost.
            suits = attempt >= _MOST_ROUNDS // 2 or _is_like(mesh, better)
            if suits and not (unresolved or leaks.any()):
                if not (unresolved := self._outruns_growth()):
                    return
                better = self._better(emphasis, leaks)
            self._trimmed_mass /= _STRICTER if leaks.any() else 1
            self.mesh = better
        if (lost := np.abs(run.final.lost)).max() > policy.UNRESOLVED_SHARE:
            raise SolveError(
                f"The solution explodes: by t = {mesh.times[-1]:.3g}, mass has left a domain that reaches to "
                f"{mesh.nodes[-lost.argmax()]:.3g}. Check the signs in the drift, or use a shorter horizon."
            )
        if unresolved:
            raise Unresolved(f"the model has details too fine for {mesh.cells} cells and {mesh.steps} steps")

    def _solve(self) -> None:
        """The mesh is halved for this, so that each of its cells has a node inside."""
        runner, mesh = self.runner, self.mesh.refined(1, 1)
        if hasattr(self, "run"):
            if obstacle := self._budget.after(runner.cost).obstacle(runner.cost_of(mesh)):
                raise Unresolved(f"{obstacle}, before a mesh was found")
            if mesh.cells > runner.most_cells // 4 or mesh.steps > policy.MOST_STEPS // 4:
                raise Unresolved(
                    f"a first mesh would need {self.mesh.cells} cells and {self.mesh.steps} steps"
                )
        self.run = runner.run(mesh)
        if not self.run.is_finite:
            when = mesh.times[np.isfinite(self.run.masses).all(1).argmin()]
            raise SolveError(
                f"The density is not finite at t = {when:.3g}. Check how the coefficients grow, or use a "
                "shorter horizon."
            )

    def _better(self, emphasis: monitors.Emphasis, leaks: np.ndarray) -> Mesh:
        return Mesh(self._nodes(emphasis, leaks), self._times(), self.mesh.walls)

    def _nodes(self, emphasis: monitors.Emphasis, leaks: np.ndarray) -> np.ndarray:
        """Over the part of the domain that holds mass, and further where mass has left it."""
        nodes, (low, high) = self.run.mesh.nodes, self.runner.walls
        wanted = monitors.cells_wanted(self.run, emphasis)
        wanted = monitors.evened(wanted, nodes) if self.even else wanted
        first, last = monitors.support(self.run, emphasis, self._trimmed_mass)
        nodes, wanted = nodes[first : last + 1], wanted[first:last]
        reach = _WIDENING * np.ptp(nodes)
        if leaks[0]:
            nodes, wanted = np.append(max(nodes[0] - reach, low.place), nodes), np.append(0, wanted)
        if leaks[1]:
            nodes, wanted = np.append(nodes, min(nodes[-1] + reach, high.place)), np.append(wanted, 0)
        return spaced(nodes, wanted, self.space, _CELL_GROWTH)

    def _times(self) -> np.ndarray:
        times = self.run.mesh.times
        fewest = np.diff(times) / max(self.longest_step, times[-1] / policy.MOST_STEPS)
        return spaced(times, np.maximum(monitors.steps_wanted(self.run), fewest), self.time, _STEP_GROWTH)

    def _outruns_growth(self) -> bool:
        """Whether a step is too long for a mode that grows at the end. An implicit step would damp it."""
        if not self.runner.equation.interactions:
            return False
        rate, mesh = self.runner.linearised(self.run)[0], self.mesh
        if abs(rate) * np.diff(mesh.times).max() <= _SLACK or rate.real * mesh.times[-1] < 1:
            return False
        self.longest_step = min(self.longest_step / 2, 1 / abs(rate))
        return True

    def _search(self, emphasis: monitors.Emphasis) -> bool:
        """Look for what lies between the nodes and between the steps. Return whether anything was new."""
        if not has_hidden_structure(self.runner.equation):
            return False
        in_time = self.runner.equation.traits.uses_time and self._search_time()
        return self._search_space(emphasis) or in_time

    def _search_space(self, emphasis: monitors.Emphasis) -> bool:
        """Across each cell at a few times, with m as at the cell's middle."""
        run, nodes, cells = self.run, self.mesh.nodes, self.mesh.cells
        snapshots = np.linspace(0, run.mesh.steps, _SNAPSHOTS + 1)[1:].round().astype(int)
        rows, middles = np.repeat(snapshots, cells), np.tile(2 * np.arange(cells) + 1, _SNAPSHOTS)
        masses = (run.occupation + np.abs(run.masses[snapshots]).mean(0)) * emphasis.either
        weights = masses[middles - 1] + masses[middles] + masses[middles + 1]

        def sample(windows: np.ndarray, x: np.ndarray) -> np.ndarray:
            row, node = rows[windows], middles[windows]
            m = self.runner.mean_field(run, row, node)
            return self.runner.profiles(run.mesh.times[row, None], x, m)

        low, high = np.tile(nodes[:-1], _SNAPSHOTS), np.tile(nodes[1:], _SNAPSHOTS)
        twins = np.roll(np.arange(len(low)), 2 * cells)
        return features.search(
            sample, features.Windows(low, high, weights, twins), len(low) - cells, self.space
        )

    def _search_time(self) -> bool:
        """Across each step at a few states, with m as at the step's middle."""
        run, times, steps = self.run, self.mesh.times, self.mesh.steps
        rows = 2 * np.arange(steps) + 1
        nodes, rows = run.quantiles([0.02, 0.98, 0.5])[rows].T.ravel(), np.tile(rows, 3)

        def sample(windows: np.ndarray, t: np.ndarray) -> np.ndarray:
            m = self.runner.mean_field(run, rows[windows], nodes[windows])
            return self.runner.profiles(t, run.mesh.nodes[nodes[windows], None], m)[..., [0, 1, -1]]

        low, high = np.tile(times[:-1], 3), np.tile(times[1:], 3)
        windows = features.Windows(low, high, high - low, np.roll(np.arange(len(low)), steps))
        return features.search(sample, windows, len(low) - steps, self.time)


def _is_like(mesh: Mesh, better: Mesh) -> bool:
    """Whether a mesh serves about as well: it is nowhere much coarser, and not much larger in all."""
    return all(
        np.diff(np.interp(old, new, np.arange(len(new)))).max() <= _SLACK and len(old) <= 1.25 * len(new) + 2
        for old, new in ((mesh.nodes, better.nodes), (mesh.times, better.times))
    )
