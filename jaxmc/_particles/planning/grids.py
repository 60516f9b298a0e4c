"""Fitting a grid to where the particles go."""

import math

import numpy as np

from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.accuracy.biases import offers_grid, on_grid
from jaxmc._particles.design import Design
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.time_steps import resolved
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.misfit import Clouds, misfit_program
from jaxmc._particles.running.pilot import SNAPSHOTS
from jaxmc._problem import policy
from jaxmc._problem.questions import Stationary

_STEPS_FROM_A_NARROW_START = 512
"""A pilot's steps are even, so it needs this many to show the early spread of a narrow initial law."""
_COMPARED = 128
"""The particles over which a grid is compared with the direct sum."""


def _around(problem: ParticleProblem, clouds: Clouds, horizon: float) -> Grid:
    """The coarsest grid that covers these clouds."""
    grid = Grid.around(clouds)
    for interaction in problem.equation.interactions:
        grid = interaction.fitted(grid, clouds, horizon)
    # The long run forgets its start.
    return grid.replace(grading=1.0) if isinstance(problem.question, Stationary) else grid


def _compared(clouds: Clouds) -> Clouds:
    """An early cloud and the last, thinned."""
    return clouds[SNAPSHOTS // 4 :: SNAPSHOTS * 3 // 4, np.arange(_COMPARED) * clouds.shape[1] // _COMPARED]


def _no_clouds(problem: ParticleProblem) -> Clouds:
    return np.zeros((SNAPSHOTS + 1, 1, math.prod(problem.equation.traits.state)))


def stand_in(problem: ParticleProblem) -> Grid:
    """A placeholder with the first grid's shape, so that programs can compile while the pilot runs."""
    return _around(problem, _no_clouds(problem), 1.0)


def covering(problem: ParticleProblem, design: Design, clouds: Clouds) -> Design:
    """The design on the coarsest grid around these clouds that agrees roughly with the direct sum."""
    grid, compared = _around(problem, clouds, design.horizon), _compared(clouds)
    while offers_grid(problem, grid.resolution) and misfit_program(problem, grid, compared)(grid, compared):
        grid = grid.replace(resolution=grid.resolution + 1)
    return on_grid(problem, design, grid)


def pilot_clouds(pilots: Pilots, horizon: float) -> Clouds:
    """The clouds to fit a grid to."""
    clouds = pilots.clouds(horizon)
    narrow = _around(pilots.problem, clouds, horizon).grading > 1
    return pilots.clouds(horizon, _STEPS_FROM_A_NARROW_START) if narrow else clouds


def with_first_grid(problem: ParticleProblem, design: Design, pilots: Pilots) -> Design:
    """The design with stable steps, on a grid around a pilot run."""
    _ = pilots.compiled, misfit_program(problem, stand_in(problem), _compared(_no_clouds(problem)))
    design = pilots.stabilised(resolved(design, pilots, policy.UNRESOLVED))
    return covering(problem, design, pilot_clouds(pilots, design.horizon))
