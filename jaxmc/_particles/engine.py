"""The particle methods as an `Engine`. Start here, and go on to `control.py`."""

import dataclasses

import numpy as np

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.keys import key_data_of
from jaxmc._particles.control import Solver
from jaxmc._particles.design import Job
from jaxmc._particles.law.history import RecordedHistory
from jaxmc._particles.methods.refusals import refusal
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.executor import Executor
from jaxmc._particles.scheme.steps import SCHEMES
from jaxmc._problem.budget import Budget
from jaxmc._problem.engine import Engine, FinalLaw, History, Report, Sketch
from jaxmc._problem.estimate import Diagnostics, Estimate
from jaxmc._problem.options import Options
from jaxmc._problem.plan import METHODS, Plan, hierarchy_of
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Paths
from jaxmc._problem.richardson import extrapolated

_SURROGATE_SHARE, _SURROGATE_PARTICLES, _SURROGATE_REPLICATES = 8, 1024, 12
"""A surrogate has an eighth of the solve's particles and replicates, but no fewer than these."""


class ParticleEngine(Engine):
    """Monte Carlo: the classical particle system, the Picard iterations and their multilevel forms."""

    methods = ("auto", *METHODS)

    def __init__(self, options: Options, key: object, devices: object) -> None:
        self._options, self._key_data = options, np.asarray(key_data_of(key))
        self._hardware = Hardware.of(devices).tuned

    def posed(self, problem: Problem) -> ParticleProblem:
        return ParticleProblem(
            problem.equation, problem.question, problem.tolerance, self._key_data, self._hardware
        )

    def refusal(self, problem: Problem) -> str:
        options = self._options
        return refusal(problem.equation, options.method, options.sampler, options.grid)

    def expected_cost(self, problem: Problem) -> float:
        """It is ε^-2.5, since ε⁻² particles take ε^-½ second-order steps for an observable of size 1."""
        return float(
            problem.tolerance.allowed(np.ones_like(problem.tolerance.absolute)).clip(1e-9).min() ** -2.5
        )

    def solve(self, problem: Problem, budget: Budget, report: Report) -> Estimate:
        return Solver(self.posed(problem), self._options, budget, report).run()

    def law(self, problem: Problem, t: float, budget: Budget, report: Report) -> FinalLaw:
        # This imports SciPy, which would slow down every `import jaxmc`.
        from jaxmc._particles.law.distribution import law_at

        return law_at(self.posed(problem), self._options, t, budget, report)

    def sketch(self, problem: Problem, plan: Plan, horizon: float) -> Sketch:
        from jaxmc._particles.law.distribution import sketch

        return sketch(self.posed(problem), self._options, plan, horizon)

    def history(self, problem: Problem, plan: Plan, times: np.ndarray) -> History:
        return RecordedHistory.of(self.posed(problem), plan, times)

    def surrogate(
        self, problem: Problem, solved: Diagnostics, effort: int, report: Report
    ) -> tuple[Paths, np.ndarray]:
        """Two small runs with a half and a quarter of the steps, extrapolated, on a key of their own."""
        plan, particles = solved.plan, solved.plan.particles[0][0]
        plan = plan.replace(
            particles=max(particles // _SURROGATE_SHARE, min(particles, _SURROGATE_PARTICLES))
        )
        jobs = [Job(level, float(problem.equation.horizon)) for level in hierarchy_of(plan, 3)[1:]]
        executor = Executor(dataclasses.replace(self.posed(problem), key_data=~self._key_data))
        replicates = effort * max(solved.replicates // _SURROGATE_SHARE, _SURROGATE_REPLICATES)

        def proceed(_: float) -> bool:
            report(0.0, "")
            return True

        executor.run(jobs, replicates, proceed)
        tallies = [executor.tallies[job] for job in jobs]
        runs = [tally.paths() * (1 if tally.finite else np.nan) for tally in tallies]
        spread = np.nan_to_num(tallies[0].final.values.std(0), posinf=0.0)
        return extrapolated(runs, 1, SCHEMES[plan.scheme].order)[0], spread
