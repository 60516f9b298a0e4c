"""The bias of taking a finite run for the stationary state."""

import numpy as np

from jaxmc._particles.accuracy.biases import Bias, Exhausted
from jaxmc._particles.accuracy.companions import finite_size_bias, systems
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design
from jaxmc._particles.problem import ParticleProblem
from jaxmc._problem import policy
from jaxmc._problem.extrapolation import Column
from jaxmc._problem.measured import Measured
from jaxmc._problem.questions import Paths, Stationary, window


def _paths(runs: Runs) -> Paths:
    return runs.tallies[runs.design.large_job].paths() / runs.allowed[-1]


def _changes(runs: Runs) -> tuple[Measured, Measured]:
    """The change since a run half as long, and the change before that."""
    paths = _paths(runs)
    late, middle, early = (window(paths, halvings).mean(0)[None] for halvings in range(3))
    return Measured.of(late - middle), Measured.of(middle - early)


def _trend(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """The significant change from the third quarter of the run to the last, and by how much it has shrunk."""
    paths = _paths(runs)
    second, third, fourth = (part.mean(0) for part in (window(paths, 1), *np.split(window(paths, 0), 2)))
    last, before = Measured.of(fourth - third), Measured.of(third - second)
    rounding = 64 * np.finfo(runs.problem.equation.horizon.dtype).eps * np.abs(paths).max((0, 1))
    # A finite system's bias can have a trend of its own, which more particles remove.
    finite_size = finite_size_bias(runs).significant[-1] / 2
    sure = np.where(
        last.size > policy.significance(last.size.size) * last.noise + rounding + finite_size, last.size, 0
    )
    return sure, np.maximum(before.size / np.maximum(last.size, 1e-300), 1.001)


def _swing(runs: Runs) -> np.ndarray:
    """How far the values still move about their average, beyond what a finite system's noise explains."""
    problem, design, late = runs.problem, runs.design, window(_paths(runs), 0)
    moves = Measured.of(late - late.mean(0))
    together = np.sqrt(
        np.maximum(np.square(moves.size).mean(0) - np.square(policy.SIGNIFICANT * moves.noise).mean(0), 0)
    )
    if problem.ensemble.is_random:
        return together
    # Systems that oscillate out of phase average to a constant. But their swing, unlike noise, does not
    # grow when they are made smaller.
    jobs = systems(problem, design)[:2]
    large, small = (window(runs.tallies[job].first_paths.swapaxes(0, 1), 0).var(0).mean(0) for job in jobs)
    final = runs.tallies[jobs[0]].final
    spread = final.in_answer(final.values.std(0)) if problem.probe.averages else 0.5
    apart = np.where((large > 0.8 * small) & (large > np.square(spread / 5)), np.sqrt(large), 0)
    return np.maximum(together, apart / runs.allowed[-1])


class BurnIn(Bias):
    """The bias of a finite burn-in, which the run's own earlier part shows."""

    name, precedence = "burn-in", 2.0

    def applies(self, problem: ParticleProblem, design: Design) -> bool:
        return isinstance(problem.question, Stationary)

    def measure(self, runs: Runs, column: Column) -> Measured:
        """A share of the change since a run half as long; the rest of a trend, as a geometric sum; any swing.

        The share is a half, or as little as a quarter if such changes are seen to die out faster.
        """
        (change, before), (trend, ratio) = _changes(runs), _trend(runs)
        change = change.times(
            np.clip((change.size + 2 * change.noise) / (before.significant + 1e-300), 0.25, 0.5)
        )
        return change._replace(size=change.size + trend / (ratio - 1) + _swing(runs))

    def gain(self, runs: Runs) -> float:
        """If changes die out exponentially, twice the time squares their ratio."""
        change, before = (one.norms()[0] for one in _changes(runs))
        return max(policy.LEAST_DOUBLING_GAIN, float(np.square(before / max(change, 1e-100))))

    def refined(self, problem: ParticleProblem, design: Design) -> Design:
        if design.doublings >= policy.MOST_DOUBLINGS or design.steps >= policy.MOST_STEPS:
            raise Exhausted("a longer run would not help")
        longer = {name: 2 * getattr(design, name) for name in ("horizon", "steps", "fewest_steps")}
        return design.replace(**longer, doublings=design.doublings + 1)

    def symptom(self, runs: Runs) -> str:
        (trend, ratio), swing, horizon = _trend(runs), _swing(runs), runs.design.horizon
        if swing.max() > 2 * trend.max():
            size = (swing * runs.allowed[-1]).max()
            return f"the model oscillates, by about {size:.2g}, still at t = {horizon:.3g}; ask for times"
        if ratio[trend.argmax()] < 1.25 and trend.any():
            rate = (trend * runs.allowed[-1]).max() * 4 / horizon
            return f"the model drifts, by {rate:.2g} per unit of time, still at t = {horizon:.3g}"
        return f"the model has not settled by t = {horizon:.3g}, as happens near a phase transition"
