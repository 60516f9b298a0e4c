"""The stationary state that is reached from the initial law.

Implicit steps may grow with the time, so a horizon costs only its logarithm. The stationary state is the
law at a horizon that is long enough, and this finds one.
"""

import dataclasses

import numpy as np

from jaxmc._density.features import switches
from jaxmc._density.runs import Run, Runner
from jaxmc._density.survey import Survey, Unresolved
from jaxmc._problem import policy

_LENGTHENING, _MOST_LENGTHENINGS = 16, 20
"""So the horizon, which starts at 1, can reach 1e24."""
_MARGIN = 4
"""The horizon is this many times the time at which the law has settled, since a finer mesh may be slower."""
_FUTURE = np.geomspace(1e-3, 1e15, 2**12)
"""The times at which coefficients are compared, in horizons. Each is 1% after the last."""


def settling_time(run: Run, change: float) -> float:
    """The first kept time after which the distribution function moves by less than `change`."""
    moving = np.abs(run.cdf - run.cdf[-1]).max(1) > change
    return float(run.kept_times[np.flatnonzero(moving)[-1] + 1]) if moving.any() else 0.0


def _last_change(runner: Runner, run: Run) -> tuple[float, float]:
    """Two times between which a coefficient or the observable changes for the last time, at the final m."""
    if not (runner.equation.traits.uses_time or runner.equation.observable.reads("t")):
        return 0.0, 0.0
    nodes, times = run.quantiles([0.02, 0.5, 0.98])[-1], run.mesh.times[-1] * _FUTURE
    m, states = runner.mean_field(run, np.full(3, -1), nodes), run.mesh.nodes[nodes, None]
    times = np.union1d(times, switches(lambda t: runner.profiles(t[None], states, m)[..., -1].sum(0), times))
    values = np.nan_to_num(runner.profiles(times[None], states, m)[..., :-1], posinf=0, neginf=0)
    sizes = np.abs(values).max((0, 1))
    changing = np.flatnonzero((np.abs(values - values[:, -1:]) > policy.SETTLED * sizes).any((0, 2)))
    if len(changing) and times[changing[-1]] > times[-1] / 2:
        raise Unresolved("a coefficient or the observable never stops changing with t")
    return (times[changing[-1]], times[changing[-1] + 1]) if len(changing) else (0.0, 0.0)


def settle(survey: Survey) -> None:
    """Lengthen the survey's horizon until the law has stopped moving, or raise `Unresolved`."""
    for _ in range(_MOST_LENGTHENINGS):
        try:
            survey.adapt()
        except Unresolved as failure:
            raise Unresolved(f"{_unsettled(survey)}, and {failure}") from None
        run, mesh = survey.run, survey.mesh
        before, after = _last_change(survey.runner, run)
        needed = _MARGIN * max(settling_time(run, policy.SETTLED), after)
        # A leak between two wells can be too slow to see. Under a frozen m, one endless step shows it.
        if needed <= mesh.times[-1] and _is_at_rest(survey.runner, run):
            last = np.searchsorted(mesh.times, needed) if needed else mesh.steps
            survey.mesh = dataclasses.replace(mesh, times=mesh.times[: last + 1])
            return
        horizon = max(_LENGTHENING * mesh.times[-1], 2 * _MARGIN * after)
        later = np.geomspace(mesh.times[-1], horizon, 3 * round(np.log(horizon / mesh.times[-1])))[1:]
        if after > mesh.times[-1]:
            later = np.union1d(later, [before, after])
        survey.time.breaks = [one for one in survey.time.breaks if one != mesh.times[-1]]
        survey.mesh = dataclasses.replace(mesh, times=np.append(mesh.times, later))
        survey.longest_step = np.inf
    raise Unresolved(_unsettled(survey))


def _is_at_rest(runner: Runner, run: Run) -> bool:
    limit = runner.linearised(run)[1]
    return bool(np.abs(limit.cumsum() - run.cdf[-1]).max() <= policy.STILL_SETTLED)


def _unsettled(survey: Survey) -> str:
    horizon, rate = survey.run.mesh.times[-1], survey.runner.linearised(survey.run)[0]
    seen = f"the law has not been seen to settle by t = {horizon:.3g}"
    if rate.real * horizon > 1 and rate.imag:
        return f"{seen}, where a disturbance grows and turns with the period {2 * np.pi / abs(rate.imag):.3g}"
    return seen
