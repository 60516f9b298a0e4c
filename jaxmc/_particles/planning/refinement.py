"""What to run next: first lessen the significant biases, then add samples.

This is continuation Monte Carlo (Collier, Haji-Ali, Nobile, von Schwerin and Tempone, 2015): each stage
measures the constants from which the next is planned.
"""

import contextlib
import math
from collections.abc import Sequence

from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.accuracy.biases import Exhausted
from jaxmc._particles.design import Stage
from jaxmc._particles.planning.forecast import forecast, most_particles, towards
from jaxmc._particles.planning.levels import multilevel
from jaxmc._particles.running.executor import Executor
from jaxmc._problem import policy


def refine(choices: Sequence[Assessment], tol: float, executor: Executor) -> Stage:
    """The next stage on the way to `tol` times the error allowed, given each order of extrapolation.

    Raises:
        Exhausted: if there is none.
    """
    if _bias(least := min(choices, key=_bias)) > policy.BIAS_SHARE * tol:
        return _less_biased(least, tol)
    if not least.design.wants_levels:
        return _more_samples(choices, tol, executor)
    # A multilevel hierarchy is too short to extrapolate more than once.
    least = min(choices[:2], key=_bias)
    biased = _bias(least) > policy.BIAS_SHARE * tol
    sized = _less_biased(least, tol) if biased else _more_samples(choices[:2], tol, executor)
    return Stage(multilevel(choices[0], sized.design), "the variances of the levels are now known")


def _bias(now: Assessment) -> float:
    """The sum of the significant biases that more samples would not lessen."""
    own = (size for bias, size in now.significant_biases.items() if bias.name in policy.SHARES)
    return sum(own) + float(now.rounding.max())


def _less_biased(now: Assessment, tol: float) -> Stage:
    """The stage that refines each bias that exceeds its share, or else the one that is nearest to it."""
    problem, design, sizes = now.runs.problem, now.design, now.significant_biases
    excess = {
        bias: sizes[bias] / (policy.SHARES[bias.name] * tol) for bias in sizes if bias.name in policy.SHARES
    }
    largest = max(excess.values())
    chosen = [bias for bias, ratio in excess.items() if ratio >= min(1, largest)]

    finite_size = max((size for bias, size in sizes.items() if bias.particle_rate(problem)), default=0.0)
    for bias in chosen:
        hidden = bias.is_confounded(problem) and finite_size > max(sizes[bias], policy.BIAS_SHARE * tol)
        if hidden and design.large < 4 * design.base <= most_particles(problem):
            return Stage(
                design.with_particles(4 * design.base), f"too few particles hide the {bias.name} bias"
            )

    alone = [bias for bias in chosen if bias.precedence * excess[bias] >= largest]
    chosen = alone[:1] or [bias for bias in chosen[::-1] if not bias.precedence]
    stuck = []
    for bias in list(chosen):
        try:
            design = bias.refined(problem, design)
        except Exhausted as reason:
            stuck.append(reason)
            chosen.remove(bias)
            continue
        if excess[bias] > bias.gain(now.runs):
            with contextlib.suppress(Exhausted):
                design = bias.refined(problem, design)
    # One bias that can fall no further is no reason to leave a larger one as it is.
    if stuck and max((excess[bias] for bias in chosen), default=0) < largest:
        raise stuck[0]
    return Stage(design, " and ".join(f"the {one.name} bias is {sizes[one]:.2g} of tol" for one in chosen))


def _more_samples(choices: Sequence[Assessment], tol: float, executor: Executor) -> Stage:
    """The stage that goes towards the cheapest forecast, over all orders of extrapolation."""
    goal, cost = min((forecast(now, policy.AIM * tol, executor) for now in choices), key=lambda one: one.cost)
    if math.isinf(cost):
        raise Exhausted("the largest particle system that solve runs leaves too much bias")
    error = min(now.worst for now in choices)
    reason = f"the error is {error:.2g} of tol, and the cheapest way to lessen it costs {cost:.2g}"
    return Stage(towards(executor.problem, choices[0].design, goal), reason, cost)
