"""Checks that the runs resolve the equation. Runs that all miss something would agree, and show no error."""

from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution import (
    boundary_layers,
    coefficients,
    levels,
    long_run,
    meshes,
    singularities,
    sizes,
    tails,
    walls,
)
from jaxmc._particles.planning.resolution.finding import Check, Finding

CHECKS: tuple[Check, ...] = (
    levels.states_part,
    coefficients.rounding_builds_up,
    coefficients.steps_miss_structure,
    walls.steps_cross_walls,
    levels.level_runs_away,
    levels.tail_moves,
    levels.path_moves,
    singularities.mass_gathers,
    meshes.grid_is_blind,
    sizes.start_is_rare,
    sizes.unseen_event_feeds_back,
    sizes.few_carry_m,
    sizes.systems_scatter,
    tails.few_carry_the_mean,
    boundary_layers.observable_sees_layer,
    long_run.coefficient_changes_later,
    long_run.state_is_unsettled,
    long_run.answer_drifts,
    long_run.mass_is_not_yet_absorbed,
    long_run.particles_stay_trapped,
)


def first_finding(now: Assessment, pilots: Pilots) -> Finding | None:
    """The first sign that the runs do not resolve the equation, or None.

    A multilevel design is not checked, since the one-level design that it came from has passed.
    """
    if len(now.design.shares) > 1:
        return None
    return next(filter(None, (check(now, pilots) for check in CHECKS)), None)
