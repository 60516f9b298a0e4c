"""The bias of taking a finite run for the stationary state."""

import numpy as np

from jaxmc._particles.accuracy.biases import Bias, Exhausted
from jaxmc._particles.accuracy.companions import systems
from jaxmc._particles.accuracy.course import Course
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
    """The change in the time average from a run half as long, and the same change one halving earlier."""
    paths = _paths(runs)
    late, middle, early = (window(paths, halvings).mean(0)[None] for halvings in range(3))
    return Measured.of(late - middle), Measured.of(middle - early)


def _swing(runs: Runs) -> np.ndarray:
    """The root-mean-square oscillation in the run's second half, beyond a finite system's noise."""
    problem, design, late = runs.problem, runs.design, window(_paths(runs), 0)
    moves = Measured.of(late - late.mean(0))
    together = np.sqrt(
        np.maximum(np.square(moves.size).mean(0) - np.square(policy.SIGNIFICANT * moves.noise).mean(0), 0)
    )
    if problem.randomness.is_random:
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
        """The larger of a share of the change from a run half as long and the remaining trend, plus `_swing`.

        The share is a half, or as little as a quarter if such changes are seen to die out faster. The change
        within the second half bounds the bias too: see `policy.RELAXATIONS`. A trend with no limit is a
        finding of `resolution.long_run`, and has no size.
        """
        (change, before), remaining = _changes(runs), Course(runs).remaining / runs.allowed[-1]
        change = change.times(
            np.clip((change.size + 2 * change.noise) / (before.significant + 1e-300), 0.25, 0.5)
        )
        third, fourth = np.split(window(_paths(runs), 0), 2)
        within = Measured.of((fourth - third).mean(0))
        size = np.minimum(change.size, within.size + 2 * within.noise)
        return change._replace(size=np.maximum(size, np.nan_to_num(remaining, posinf=0)) + _swing(runs))

    def gain(self, runs: Runs) -> float:
        """If changes die out exponentially, twice the time squares their ratio."""
        change, before = (one.norms()[0] for one in _changes(runs))
        return max(policy.LEAST_DOUBLING_GAIN, float(np.square(before / max(change, 1e-100))))

    def refined(self, problem: ParticleProblem, design: Design) -> Design:
        if (longer := design.longer(1)).is_too_long:
            raise Exhausted("solve takes no longer run")
        return longer

    def symptom(self, runs: Runs) -> str:
        swing, when = _swing(runs), f"still at t = {runs.design.horizon:.3g}"
        if Course(runs).turns[swing.argmax()] < policy.TURNS:
            return f"the answer is changing, {when}"
        size = (swing * runs.allowed[-1]).max()
        return f"the answer oscillates, by about {size:.2g}, {when}; ask for times"
