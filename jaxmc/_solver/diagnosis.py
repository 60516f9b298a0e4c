"""Explaining a model that does not stay finite."""

import numpy as np

from jaxmc._errors import ModelError, SolveError
from jaxmc._solver.problem import Problem
from jaxmc._solver.survey import FUNCTIONS, Survey, survey
from jaxmc._solver.tally import Tally

_ATTEMPTS = 256
_EXPLODED = 1e4
"""A state this many times the size of the typical early one has run away."""


def _shown(state: np.ndarray) -> str:
    return np.array2string(state, precision=3, threshold=6, separator=", ")


def failure(problem: Problem, seen: Survey, steps: int) -> Exception:
    """The error for a survey that failed."""
    if not np.isfinite(seen.last).all():
        return ModelError("initial gives a state that is NaN or infinite. Make it return finite numbers.")
    when = float(problem.model.horizon) * int(seen.reached) / steps
    function = int(seen.faults.any(1).argmax())
    name, largest = FUNCTIONS[function], float(np.abs(seen.last).max())
    early = np.abs(seen.clouds[: max(2, int(seen.reached) * len(seen.clouds) // steps // 2)])
    if seen.reached and (largest > 1e15 or largest > _EXPLODED * max(np.quantile(early, 0.9), 1e-30)):
        return SolveError(
            f"The solution explodes near t = {when:.3g}, where a state reaches {largest:.3g}, even with "
            f"{steps} steps. Check the signs in the drift, or use a horizon below {when:.3g}."
        )
    where = "" if name == "interaction" else f" and x = {_shown(seen.last[seen.faults[function].argmax()])}"
    return SolveError(
        f"The {name} is not finite at t = {when:.3g}{where}: it is evaluated outside its domain, as in a "
        "root or logarithm of a negative number or a division by zero. A time step can overshoot a "
        "boundary that the true solution respects, so clip the argument, as in jnp.sqrt(jnp.maximum(x, 0))."
        + " A kernel must also be finite at y = x."
        * (name == "interaction")
    )


def rare_failure(problem: Problem, tally: Tally) -> Exception:
    """The error for a run that failed where the first survey did not."""
    plan, glance = tally.job.plan, tally.glance
    times = np.isfinite(tally.paths()).all((1, 2))
    when = float(problem.model.horizon) * (times.argmin() / (len(times) - 1) if not times.all() else 1)
    if tally.states_finite:
        broken = ~np.isfinite(glance.values).all(1)
        where = f" at x = {_shown(glance.states[broken.argmax()].squeeze())}" if broken.any() else ""
        return SolveError(
            f"The observable is not finite{where}, at t = {float(problem.model.horizon):.3g}, though the "
            "states are. It overflows or is evaluated outside its domain: rescale it, or clip its argument."
        )
    steps = max(16, plan.finest_steps)
    for attempt in range(1, max(8, min(_ATTEMPTS, 2**17 // steps))):
        if (seen := survey(problem, steps, attempt)).reached < steps:
            return failure(problem, seen, steps)
    return SolveError(
        f"A few particles are not finite by t = {when:.3g}, even with {steps} steps. Either the drift or the "
        "diffusion is evaluated outside its domain, and its argument needs clipping, or rare paths explode"
        + (": check how the coefficients grow." if plan.tamed else ": try tamed=True.")
    )
