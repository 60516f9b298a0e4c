"""Checks that the steps resolve the coefficients, and that the working precision resolves the steps."""

import numpy as np

from jaxmc._jax.tracing.values import float_type
from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Finding
from jaxmc._particles.planning.time_steps import resolved, widths_of
from jaxmc._problem import policy


def _target(now: Assessment) -> float:
    """The change in the law, in its widths, that would use up the "resolution" share of the tolerance."""
    sensitivity = float(now.runs.sensitivity.max())
    return min(policy.UNRESOLVED, policy.SHARES["resolution"] / max(sensitivity, 1e-300))


def steps_miss_structure(now: Assessment, pilots: Pilots) -> Finding | None:
    """A coefficient does something between the ends of the steps that could change the answer."""
    design, target = now.design, _target(now)
    if design.examined_until == design.horizon and design.unresolved <= target:
        return None
    symptom = "the coefficients change within a step in a way that the steps do not follow"
    if design.examined_until != design.horizon or target < design.aimed_at:
        better = resolved(design, pilots, target)
        return (
            None
            if better.hierarchy == design.hierarchy and not better.unresolved
            else Finding(symptom, better)
        )
    if design.unresolved <= policy.UNRESOLVED:
        return None
    return Finding(f"{symptom}, however {policy.MOST_STEPS} of them are placed in {float_type().name}", None)


def rounding_builds_up(now: Assessment, pilots: Pilots) -> Finding | None:
    """The increments are so small beside the state that their rounding errors could add up to matter."""
    design, states = now.design, now.runs.tallies[now.design.hierarchy[0]].final.states
    if design.compensated:
        return None
    drift = design.steps / 4 * np.finfo(float_type()).eps * np.median(np.abs(states), 0)
    if (
        now.rounding.max() <= policy.SHARES["resolution"]
        and (drift <= _target(now) * widths_of(states[None])).all()
    ):
        return None
    symptom = f"rounding in {float_type().name} could add up over {design.steps} steps"
    return Finding(symptom, design.replace(compensated=True))
