"""Explaining a model that does not stay finite. A message says only what was seen."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxmc._errors import ModelError, SolveError
from jaxmc._jax.internals import Idiom
from jaxmc._jax.tracing.function import functions_in
from jaxmc._model.equation import Equation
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


def _advice(functions: object) -> str:
    """Where to look in some functions, of which one is not finite."""
    if any(one.shows(Idiom.CLIPS) for one in functions_in(functions)):
        return (
            "Look for a division by zero, an overflow, or a root or logarithm that its clip does not cover."
        )
    return (
        "Look for a division by zero, an overflow, or a root or logarithm of a negative number. A time step "
        "can overshoot a boundary that the true solution respects: if so, clip the argument, as in "
        "jnp.sqrt(jnp.maximum(x, 0))."
    )


def _largest_unbounded(equation: Equation, states: np.ndarray) -> float:
    """The largest size of a component, among those that have no wall further out."""
    rows = np.array(states).reshape(len(states), -1)
    for component, side in {guard for event in equation.events for guard in event.guards()}:
        rows[:, component] = (np.minimum if side == "high" else np.maximum)(rows[:, component], 0)
    return float(np.abs(rows).max())


def failure(equation: Equation, seen: Pilot, horizon: float, steps: int) -> Exception:
    """The error for a pilot that failed."""
    if not np.isfinite(seen.last).all():
        return ModelError("initial gives a state that is NaN or infinite. Make it return finite numbers.")
    when = horizon * int(seen.reached) / steps
    function = int(seen.faults.any(1).argmax())
    name, largest = FUNCTIONS[function], _largest_unbounded(equation, np.asarray(seen.last))
    early = np.abs(seen.clouds[: max(2, int(seen.reached) * len(seen.clouds) // steps // 2)])
    if seen.reached and (largest > OVERFLOWING or largest > _EXPLODED * max(np.quantile(early, 0.9), 1e-30)):
        return SolveError(
            f"The solution explodes near t = {when:.3g}, where a state reaches {largest:.3g}, even with "
            f"{steps} steps. Check the signs in the drift, or use a horizon below {when:.3g}."
            + f" It took only {seen.reached} steps, so these may just be too long for a fast feedback."
            * bool(seen.reached < _SUDDEN)
        )
    where = "" if name == "interaction" else f" and x = {_shown(seen.last[seen.faults[function].argmax()])}"
    suspects = {
        "interaction": equation.interactions,
        "drift": equation.drift,
        "diffusion": (equation.diffusion, equation.common_diffusion),
    }.get(name, equation.events)
    if name == "rate of Jumps":
        return ModelError(
            f"The rate of Jumps is negative or not finite at t = {when:.3g}{where}. A rate counts jumps per "
            "unit of time, so it must be finite and at least 0. Put the jump's sign in its size."
        )
    return SolveError(
        f"The {name} is not finite at t = {when:.3g}{where}. {_advice(suspects)}"
        + " A Kernel must also be finite at y = x; for one of x - y that is singular there, use Convolution."
        * (name == "interaction")
    )


def rare_failure(tally: Tally, run_pilot: Callable[[float, int, int], Pilot]) -> Exception:
    """The error for a run that failed where the first pilot did not."""
    plan, horizon, final = tally.job.plan, tally.job.horizon, tally.final
    equation = tally.problem.equation
    times = np.isfinite(tally.paths()).all((1, 2))
    when = horizon * (times.argmin() / (len(times) - 1) if not times.all() else 1)
    if tally.states_finite:
        broken = ~np.isfinite(final.values).all(1)
        if not broken.any() and equation.statistic is not None:
            mean = equation.traits.observed.unpack(final.values.mean(0))
            return SolveError(
                f"The statistic is not finite at the observable's mean, which is about {mean} at t = "
                f"{horizon:.3g}. It overflows, divides by zero or leaves its domain there: ask for another."
            )
        where = f" at x = {_shown(final.states[broken.argmax()].squeeze())}" if broken.any() else ""
        return SolveError(
            f"The observable is not finite{where}, at t = {horizon:.3g}, though the "
            f"states are. {_advice(equation.observable)}"
        )
    steps = max(16, plan.finest_steps)
    for attempt in range(1, max(8, min(_ATTEMPTS, 2**17 // steps))):
        if (seen := run_pilot(horizon, steps, attempt)).reached < steps:
            return failure(equation, seen, horizon, steps)
    return SolveError(
        f"A few particles are not finite by t = {when:.3g}, even with {steps} steps, but too few to catch "
        "one as it fails. Suspect the drift or the diffusion, in a far tail of the law. "
        + _advice((equation.drift, equation.diffusion, equation.common_diffusion))
        + " If the drift grows faster than x, try tamed=True." * (not plan.tamed)
    )
