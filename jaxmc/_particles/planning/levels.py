"""Turning a one-level design into a multilevel one, from what its hierarchy measured."""

import itertools

import numpy as np

from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.design import Design
from jaxmc._problem import policy
from jaxmc._problem.measured import variance_of


def multilevel(now: Assessment, sized: Design) -> Design:
    """The multilevel design whose coarsest level minimises Σ √(V_ℓ C_ℓ), with N_ℓ ∝ √(V_ℓ / C_ℓ).

    V_ℓ is the variance of a difference of complete runs, so it includes what feeds back through
    the law, and what Sobol points gain. The steps and particles are those of `sized`.
    """
    plain = [variance_of(level) for level in now.runs.hierarchy]
    gaps = [variance_of(fine - coarse) for fine, coarse in itertools.pairwise(now.runs.hierarchy)]

    def table(levels: int) -> tuple[np.ndarray, np.ndarray]:
        # A correction runs a fine path and a coarse one.
        costs = 2.0 ** np.arange(levels) * np.where(np.arange(levels), 1.5, 1.0)
        variances = np.array([plain[levels - 1], *gaps[: levels - 1][::-1]])
        return np.maximum(variances, 1e-300), costs / 2**levels

    levels = min(
        range(policy.FEWEST_LEVELS, len(plain) + 1), key=lambda n: np.sqrt(np.prod(table(n), 0)).sum()
    )
    variances, costs = table(levels)
    shares = np.sqrt(variances / costs)
    # The law's corrections matter even where the observable's vanish, so each level keeps a quarter
    # of what the fastest possible decay, V_ℓ ∝ h², would give it.
    shares = np.clip(shares / shares[0], 0.25 * 8.0 ** (-np.arange(levels) / 2), 1.0)
    design = now.design.replace(shares=tuple(np.minimum.accumulate(shares).tolist()), control=0)
    return design.with_more_steps(sized.steps // design.steps).replace(base=sized.base, large=sized.large)
