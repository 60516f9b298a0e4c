"""The first design of a solve, including the scheme and sampler that "auto" selects."""

from jaxmc._jax.tracing.function import functions_in
from jaxmc._particles.accuracy.biases import offers_grid
from jaxmc._particles.design import Design
from jaxmc._particles.methods.layout import WIDE, first_block, width
from jaxmc._particles.planning.grids import stand_in, with_first_grid
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.walls import graded
from jaxmc._particles.planning.time_scale import relaxation_time
from jaxmc._particles.planning.time_steps import resolved
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import compile_job
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._particles.scheme.steps import SCHEMES, noise_reads_state
from jaxmc._problem import policy
from jaxmc._problem.extrapolation import AssumedOrder
from jaxmc._problem.options import Options
from jaxmc._problem.plan import ITERATED
from jaxmc._problem.questions import Stationary

_MOST_ITO_NOISES = 4
"""The second-order step evaluates σ twice for each noise, which beyond this many costs more than it saves."""
_FIRST_STEPS, _FIRST_PLAIN_ITERATIONS, _FIRST_RELAXED_ITERATIONS = 16, 6, 16
"""Enough for a smooth model with a Lipschitz constant and a horizon near 1. Cost only."""


def _scheme(problem: ParticleProblem, options: Options) -> str:
    """Second order where the coefficients are smooth, and Itô's terms are few."""
    equation = problem.equation
    if options.scheme != "auto":
        return options.scheme
    cheap = not noise_reads_state(equation) or equation.traits.noises <= _MOST_ITO_NOISES
    return (
        "second-order"
        if options.method in ("auto", "particles") and cheap and AssumedOrder.of(equation).is_smooth
        else "euler"
    )


def _sampler(problem: ParticleProblem, options: Options, method: str) -> str:
    """The caller's sampler; or for "auto", "sobol-tails" if rare starts or jumps can matter, else "sobol".

    A stationary statistic gets "sorted" where it can, since it turns a system's noise at each time into bias.
    """
    if options.sampler != "auto":
        return options.sampler
    endless = isinstance(problem.question, Stationary)
    pays = method == "particles" and endless and problem.equation.statistic is not None
    if problem.equation.has_rare_starts or any(one.may_be_rare for one in problem.equation.events):
        return "sobol-tails"
    return "sorted" if pays and not SAMPLERS["sorted"].refusal(problem.equation, method) else "sobol"


def _sized(problem: ParticleProblem, design: Design) -> Design:
    """The design with the first sample size: a whole block, if that costs little more than the least."""
    plan = design.plan(policy.FEWEST_PARTICLES)
    small = design.method != "particles" or width(problem.equation) > WIDE or problem.pairs(plan)
    count = max(first_block(plan), problem.meshed * policy.FEWEST_ON_A_MESH)
    return design if small else design.with_particles(count)


def first_design(problem: ParticleProblem, options: Options, pilots: Pilots) -> Design:
    """The smallest design that can measure its own errors."""
    equation, method = problem.equation, "particles" if options.method == "auto" else options.method
    iterated, scheme, endless = (
        method in ITERATED,
        _scheme(problem, options),
        isinstance(problem.question, Stationary),
    )
    iterations = _FIRST_PLAIN_ITERATIONS if options.relaxation == 1 else _FIRST_RELAXED_ITERATIONS
    design = Design(
        method=method,
        sampler=_sampler(problem, options, method),
        scheme=scheme,
        relaxation=options.relaxation if iterated else 1.0,
        jitter=equation.traits.uses_time,
        tamed=bool(options.tamed),
        compensated=not equation.traits.noises,
        extrapolate=options.extrapolate,
        iterations=iterations if iterated else 1,
        horizon=1.0 if endless else float(equation.horizon),
        steps=_FIRST_STEPS // SCHEMES[scheme].order,
    ).without_levels_below(problem.question.fewest_steps)
    gridded, watched = options.grid and offers_grid(problem), endless or design.tamed or bool(equation.events)
    if not gridded and not any(one.rough("t") for one in functions_in(equation)):
        # The longest compilation goes first, to overlap with the pilot's. Uneven steps would waste it.
        compile_job(problem, _sized(problem, design).large_job)
    if endless:
        design = design.replace(horizon=policy.FIRST_RELAXATIONS * relaxation_time(pilots))
    if gridded:
        compile_job(problem, _sized(problem, design.replace(grid=stand_in(problem))).large_job)
        return _sized(problem, with_first_grid(problem, design, pilots))
    design = resolved(graded(design, pilots), pilots, policy.UNRESOLVED)
    return _sized(problem, pilots.stabilised(design) if watched else design)
