"""Explaining a model that does not stay finite."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxmc._errors import ModelError, SolveError
from jaxmc._particles.running.pilot import FUNCTIONS, Pilot
from jaxmc._particles.running.tally import Tally

OVERFLOWING = 1e15

_SUDDEN = 128
"""A state that overflows in fewer steps has more than doubled in each."""
_ATTEMPTS = 256
_EXPLODED = 1e4
"""A state this many times the size of the typical early one has run away."""


def _shown(state: ArrayLike) -> str:
    return np.array2string(np.asarray(state), precision=3, threshold=6, separator=", ")


def failure(seen: Pilot, horizon: float, steps: int) -> Exception:
    """The error for a pilot that failed."""
    if not np.isfinite(seen.last).all():
        return ModelError("initial gives a state that is NaN or infinite. Make it return finite numbers.")
    when = horizon * int(seen.reached) / steps
    function = int(seen.faults.any(1).argmax())
    name, largest = FUNCTIONS[function], float(np.abs(seen.last).max())
    early = np.abs(seen.clouds[: max(2, int(seen.reached) * len(seen.clouds) // steps // 2)])
    if seen.reached and (largest > OVERFLOWING or largest > _EXPLODED * max(np.quantile(early, 0.9), 1e-30)):
        return SolveError(
            f"The solution explodes near t = {when:.3g}, where a state reaches {largest:.3g}, even with "
            f"{steps} steps. Check the signs in the drift, or use a horizon below {when:.3g}."
            + f" It took only {seen.reached} steps, so these may just be too long for a fast feedback."
            * bool(seen.reached < _SUDDEN)
        )
    where = "" if name == "interaction" else f" and x = {_shown(seen.last[seen.faults[function].argmax()])}"
    if name == "rate of Jumps":
        return ModelError(
            f"The rate of Jumps is negative or not finite at t = {when:.3g}{where}. A rate counts jumps per "
            "unit of time: clip it, as in jnp.maximum(rate, 0), and put the jump's sign in its size."
        )
    return SolveError(
        f"The {name} is not finite at t = {when:.3g}{where}: it is evaluated outside its domain, as in a "
        "root or logarithm of a negative number or a division by zero. A time step can overshoot a "
        "boundary that the true solution respects, so clip the argument, as in jnp.sqrt(jnp.maximum(x, 0))."
        + " A Kernel must also be finite at y = x; for one of x - y that is singular there, use Convolution."
        * (name == "interaction")
    )


def rare_failure(tally: Tally, run_pilot: Callable[[float, int, int], Pilot]) -> Exception:
    """The error for a run that failed where the first pilot did not."""
    plan, horizon, final = tally.job.plan, tally.job.horizon, tally.final
    times = np.isfinite(tally.paths()).all((1, 2))
    when = horizon * (times.argmin() / (len(times) - 1) if not times.all() else 1)
    if tally.states_finite:
        broken = ~np.isfinite(final.values).all(1)
        if not broken.any() and tally.problem.equation.statistic is not None:
            mean = tally.problem.equation.traits.observed.unpack(final.values.mean(0))
            return SolveError(
                f"The statistic is not finite at the observable's mean, which is about {mean} at t = "
                f"{horizon:.3g}. It divides by zero or leaves its domain: "
                "ask for another, or clip its argument."
            )
        where = f" at x = {_shown(final.states[broken.argmax()].squeeze())}" if broken.any() else ""
        return SolveError(
            f"The observable is not finite{where}, at t = {horizon:.3g}, though the "
            "states are. It overflows or is evaluated outside its domain: rescale it, or clip its argument."
        )
    steps = max(16, plan.finest_steps)
    for attempt in range(1, max(8, min(_ATTEMPTS, 2**17 // steps))):
        if (seen := run_pilot(horizon, steps, attempt)).reached < steps:
            return failure(seen, horizon, steps)
    return SolveError(
        f"A few particles are not finite by t = {when:.3g}, even with {steps} steps. Either the drift or the "
        "diffusion is evaluated outside its domain, and its argument needs clipping, or rare paths explode"
        + (": check how the coefficients grow." if plan.tamed else ": try tamed=True.")
    )
