"""What a finished fit has to say: its standard errors, whether it converged, and what went wrong."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxmc._inference.fit import Fit
from jaxmc._jax.tracing.function import functions_in
from jaxmc._problem.policy import SIGNIFICANT

_NULL_SHARE = 0.05
"""A parameter is not identified if it has more than this share in the null space. Less may be noise."""
_LEAST_MISS = 0.02
"""Without standard errors, a miss counts only if it is this share of a column's size, as a plot shows."""
_DRAWS, _TEST_LEVEL = 4000, 0.01
"""Of the Monte Carlo test for a trend. About 40 draws fall beyond the level, so it is right to a sixth."""


class Verdict(NamedTuple):
    """Errors are in the parameters' units, and infinite if unidentified. Remarks call for no action."""

    errors: np.ndarray
    numerical_errors: np.ndarray
    converged: bool
    warnings: list[str]
    remarks: list[str]


def _listed(fit: Fit, chosen: np.ndarray) -> str:
    labels = np.array(fit.parameters.labels)[chosen]
    return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")


def _unfinished(fit: Fit, unidentified: np.ndarray) -> str:
    late, names = fit.late or "max_seconds" in fit.solved.shortfall, _listed(fit, unidentified)
    if not fit.at_minimum and late:
        return "The time ran out before the fit reached a minimum. Raise max_seconds, or start closer."
    if not fit.at_minimum:
        return (
            "The optimiser stopped short of a minimum, which may lie where the model is not finite or at "
            "infinity. Start from other values or set bounds; if you chose the optimiser, try the default."
        )
    if late and fit.inconclusive:
        return f"The time ran out before the effect of {names} stood out. Raise max_seconds."
    if (excess := (fit.errors / fit.target).max()) <= 1:
        return ""
    cause = "the time ran out" if late else fit.solved.shortfall or "the runs can grow no further"
    return (
        f"The numerical error of the parameters is {excess:.3g} times its target: {cause}. "
        f"The standard errors include it. Raise {'max_seconds or ' * late}tol."
    )


def _identifiability(fit: Fit, unidentified: np.ndarray) -> str:
    alone = np.linalg.norm(fit.point.null_space, axis=1) > np.sqrt(1 - _NULL_SHARE**2)
    causes = (
        ("the observed values do not depend on {} near the values reached", alone),
        ("a change in {} can be made up for by the other parameters", unidentified & ~alone),
    )
    named = ", and ".join(text.format(_listed(fit, which)) for text, which in causes if which.any())
    return named and (
        f"The data cannot identify {_listed(fit, unidentified)}: {named}. "
        "Fit fewer parameters, observe more, or start from other values."
    )


def _residual_trend(fit: Fit) -> float:
    """The largest trend in a column's residuals, over its size, if noise would hardly make such trends.

    A trend is a polynomial in time. What the trends leave over is compared with that of simulated noise.
    """
    point, columns = fit.point, fit.data.columns
    residuals = point.unexplained(point.residuals.mean(0))
    squares = np.bincount(columns, residuals**2)[columns] / np.bincount(columns)[columns]
    noise = np.sqrt(squares) * np.random.default_rng(0).standard_normal((_DRAWS, len(columns)))
    draws, left, miss = np.vstack([residuals, point.unexplained(noise)]), np.zeros(_DRAWS + 1), 0.0
    for own in (columns == column for column in np.unique(columns)):
        times = fit.data.times[own] / fit.predictor.knots[-1]
        terms = max(0, min(len(set(times)) - 1, 4 + len(times) // 10, 12))
        basis = np.linalg.qr(np.vander(times - times.mean(), terms)).Q
        trends = draws[:, own] @ basis @ basis.T
        left += np.sum((draws[:, own] - trends) ** 2, 1) / np.sum(draws**2, 1)
        beyond = np.maximum(np.abs(trends[0]) - SIGNIFICANT * fit.residual_errors[own], 0)
        miss = max(miss, float(np.linalg.norm(beyond) / np.linalg.norm(fit.magnitudes[own])))
    return miss if np.mean(left[1:] <= 1.001 * left[0]) < _TEST_LEVEL else 0.0


def _misfit(fit: Fit) -> str:
    point, doubt = fit.point, "Check the order of the columns and the model, or start from other values."
    if (freedom := len(fit.magnitudes) - len(point.vector) + point.null_space.shape[1]) < 1:
        return ""
    if not fit.data.has_errors:
        miss = _residual_trend(fit)
        message = f"The model misses the data by {miss:.0%}, too smoothly for noise. {doubt}"
        return message if miss > _LEAST_MISS else ""
    # Numerical errors are correlated over time, so they get room for a significant miss.
    chi_square = np.sum(point.residuals.mean(0) ** 2 / (1 + (SIGNIFICANT * fit.residual_errors) ** 2))
    return bool(chdtrc(freedom, chi_square) < 1e-5) * (
        f"The model misses the data by more than their errors allow: chi-squared is {point.loss:.4g} on "
        f"{freedom} degrees of freedom. The errors may be too small. {doubt}"
    )


def judge(fit: Fit) -> Verdict:
    """The verdict on a fit that has run."""
    point, equation = fit.point, fit.predictor.problem.equation
    unidentified = np.linalg.norm(point.null_space, axis=1) > _NULL_SHARE
    numerical = np.where(unidentified, np.inf, fit.errors)
    errors = np.hypot(numerical, point.data_error * point.scale)
    failures, doubts, remarks = [_unfinished(fit, unidentified)], [], []
    # Far from the minimum, a model can miss the data, or not feel a parameter that they determine well.
    if fit.at_minimum:
        failures += [_identifiability(fit, unidentified) * ("stood out" not in failures[0]), _misfit(fit)]
        largest = np.abs([point.scale, point.vector, fit.parameters.start]).max(0)
        if (vague := ~unidentified & point.free & (errors > largest)).any():
            doubts.append(
                f"The data barely identify {_listed(fit, vague)}: the standard error is larger than both the "
                "fitted and the starting value. Fit fewer parameters, or observe more."
            )
        if not point.free.all():
            remarks.append(f"A bound holds {_listed(fit, ~point.free)}. The standard errors ignore bounds.")
    jumps = any(one.jumps("x") for one in functions_in((equation.drift, equation.observable)))
    if jumps or fit.has_jumps:
        remarks.append("Derivatives are finite differences on shared noise, so they see this model's jumps.")
    failures = list(filter(None, failures))
    return Verdict(errors, numerical, not failures, failures + doubts, remarks)
