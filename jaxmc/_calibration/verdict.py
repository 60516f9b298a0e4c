"""What a finished fit has to say: its standard errors, whether it converged, and what went wrong."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxmc._calibration.stages import Stage

_INVOLVED = 0.05
"""A parameter is not identified if it has more than this share in a blind direction."""

_SOURCES = {
    "sampling": "Monte Carlo noise",
    "steps": "the time step",
    "particles": "the number of particles",
    "grid": "the interaction's grid",
}


class Verdict(NamedTuple):
    """Errors are in the parameters' own units, and infinite for one that is not identified."""

    errors: np.ndarray
    numerical_errors: np.ndarray
    converged: bool
    warnings: list[str]
    remarks: list[str]
    """Facts about the fit that need no action."""


def _listed(stage: Stage, chosen: np.ndarray) -> str:
    labels = [
        label for label, one in zip(stage.objective.predictor.parameters.labels, chosen, strict=True) if one
    ]
    return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")


def _unfinished(stage: Stage, timed_out: bool) -> list[str]:
    if not stage.standing.settled and timed_out:
        return ["The time ran out before the fit reached a minimum. Raise max_seconds, or start closer."]
    if not stage.standing.settled:
        return [
            "The optimiser stopped short of a minimum, which may lie where the model is not finite or at "
            "infinity. Start from other values or set bounds; if you chose the optimiser, try the default."
        ]
    if stage.shortfall <= 1:
        return []
    excess = stage.excess()
    cause = _SOURCES[max(excess, key=excess.__getitem__, default="sampling")]
    fix = "Raise max_seconds or tol." if timed_out else "The runs can grow no further: raise tol."
    return [
        f"The numerical error of the parameters is {stage.shortfall:.3g} times its target, mostly from "
        f"{cause}. The standard errors include it. {fix}"
    ]


def _unidentified(stage: Stage, blind: np.ndarray, timed_out: bool) -> list[str]:
    # Far from the minimum, a model can be blind to a parameter that the data determine well.
    if not blind.any() or not stage.standing.settled:
        return []
    if timed_out and stage.may_be_faint:
        return [
            f"The time ran out before the effect of {_listed(stage, blind)} stood out. Raise max_seconds."
        ]
    alone = np.linalg.norm(stage.point.blind, axis=1) > np.sqrt(1 - _INVOLVED**2)
    causes = []
    if alone.any():
        causes.append(f"the observed values do not depend on {_listed(stage, alone)} near the values reached")
    if (blind & ~alone).any():
        causes.append(
            f"a change in {_listed(stage, blind & ~alone)} can be made up for by the other parameters"
        )
    return [
        f"The data cannot identify {_listed(stage, blind)}: {', and '.join(causes)}. "
        "Fit fewer parameters, observe more, or start from other values."
    ]


def _misfit(stage: Stage) -> list[str]:
    freedom = len(stage.residual_errors) - len(stage.point.vector) + stage.point.blind.shape[1]
    if not stage.objective.predictor.observations.has_errors or freedom < 1 or not stage.standing.settled:
        return []
    # Numerical errors are correlated over time, so they get generous room.
    chi_square = np.sum(stage.point.residuals.mean(0) ** 2 / (1 + 9 * stage.residual_errors))
    if not chdtrc(freedom, chi_square) < 1e-5:
        return []
    return [
        f"The model misses the data by more than their errors allow: χ² is {stage.point.loss:.4g} on "
        f"{freedom} degrees of freedom. The model is wrong, the errors are too small, or this is a local "
        "minimum."
    ]


def judge(stage: Stage, timed_out: bool) -> Verdict:
    """The verdict on the last stage of a fit."""
    point, standing = stage.point, stage.standing
    blind = np.linalg.norm(point.blind, axis=1) > _INVOLVED
    numerical = np.where(blind, np.inf, stage.numerical_error * point.size)
    errors = np.hypot(numerical, standing.data_error * point.size)
    failures = _unfinished(stage, timed_out) + _unidentified(stage, blind, timed_out)
    doubts, remarks = _misfit(stage), []
    start = np.abs(stage.objective.predictor.parameters.start)
    vague = ~blind & standing.free & (errors > np.maximum(point.size, start))
    if vague.any() and standing.settled:
        doubts.append(
            f"The data barely identify {_listed(stage, vague)}: the standard error is larger than both the "
            "fitted and the starting value. Fit fewer parameters, or observe more."
        )
    if not standing.free.all() and standing.settled:
        remarks.append(f"A bound holds {_listed(stage, ~standing.free)}. The standard errors ignore bounds.")
    if stage.objective.effort.differences:
        remarks.append(
            "Derivatives are finite differences on shared noise, because the pathwise ones fail for this "
            "model, as they do across a jump."
        )
    return Verdict(errors, numerical, not failures, failures + doubts, remarks)
