"""What "auto" means, and where the search starts."""

import math

import numpy as np

from jaxmc._jax.tracing.function import functions_in
from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.accuracy.biases import offers_grid, on_grid
from jaxmc._particles.design import Design
from jaxmc._particles.methods.layout import WIDE, first_block, width
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.time_steps import resolved
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import compile_job
from jaxmc._particles.running.pilot import SNAPSHOTS, misfit_program
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._particles.scheme.steps import SCHEMES, noise_reads_state
from jaxmc._problem import policy
from jaxmc._problem.extrapolation import AssumedOrder
from jaxmc._problem.options import Options
from jaxmc._problem.plan import ITERATED
from jaxmc._problem.questions import Stationary

_MOST_ITO_NOISES = 4
"""The second-order step evaluates σ twice for each noise, which beyond this many costs more than it saves."""
_STEPS_FROM_A_NARROW_START = 512
"""A pilot's steps are even, so it needs many to show where such a law goes at first."""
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
    """Sorted noise for a statistic in the long run, which turns a system's noise at each time into bias."""
    if options.sampler != "auto":
        return options.sampler
    endless = isinstance(problem.question, Stationary)
    pays = method == "particles" and endless and problem.equation.statistic is not None
    return "sorted" if pays and not SAMPLERS["sorted"].refusal(problem.equation, method) else "sobol"


def _sized(problem: ParticleProblem, design: Design) -> Design:
    """The design with the first sample size: a whole block, if that costs little more than the least."""
    plan = design.plan(policy.FEWEST_PARTICLES)
    small = design.method != "particles" or width(problem.equation) > WIDE or problem.pairs(plan)
    count = max(first_block(plan), problem.meshed * policy.FEWEST_ON_A_MESH)
    return design if small else design.with_particles(count)


def _around(problem: ParticleProblem, clouds: np.ndarray, horizon: float) -> Grid:
    """The coarsest grid that covers these clouds."""
    grid = Grid.around(clouds)
    for interaction in problem.equation.interactions:
        grid = interaction.fitted(grid, clouds, horizon)
    # The long run forgets its start.
    return grid.replace(grading=1.0) if isinstance(problem.question, Stationary) else grid


def _fitted(problem: ParticleProblem, design: Design, pilots: Pilots) -> Design:
    """On the coarsest grid around a pilot run that agrees roughly with the direct sum."""
    size = math.prod(problem.equation.traits.state)
    # The programs need only the grid's shape, so they can compile while the pilot does.
    stand_in = _around(problem, np.zeros((SNAPSHOTS + 1, 1, size)), 1.0)
    compile_job(problem, _sized(problem, design.replace(grid=stand_in)).large_job)
    _ = pilots.compiled
    misfit = misfit_program(problem, stand_in)
    design = pilots.stabilised(resolved(design, pilots, policy.UNRESOLVED))
    seen = pilots.stable(design.horizon)[0]
    grid = _around(problem, pilots.clouds(design.horizon), design.horizon)
    if grid.grading > 1:
        grid = _around(problem, pilots.clouds(design.horizon, _STEPS_FROM_A_NARROW_START), design.horizon)
    while offers_grid(problem, grid.resolution) and misfit(grid, seen) > policy.GRID_MISFIT:
        grid = grid.replace(resolution=grid.resolution + 1)
        misfit = misfit_program(problem, grid)
    return on_grid(problem, design, grid)


def first_design(problem: ParticleProblem, options: Options, pilots: Pilots) -> Design:
    """The least design that can measure its own errors."""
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
        # The longest compilation goes first, so that the pilot's runs beside it. Uneven steps would void it.
        compile_job(problem, _sized(problem, design).large_job)
    if endless:
        design = design.replace(horizon=pilots.relaxation_time())
    if gridded:
        return _sized(problem, _fitted(problem, design, pilots))
    design = resolved(design, pilots, policy.UNRESOLVED)
    return _sized(problem, pilots.stabilised(design) if watched else design)
