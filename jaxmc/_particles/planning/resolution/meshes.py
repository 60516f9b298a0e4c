"""What a grid and the coarser one that measures its bias both miss: a part of the law, or fine structure."""

import dataclasses

import jax
import numpy as np

from jaxmc._model.interactions.base import Interaction, Setting
from jaxmc._model.interactions.detail import WIDTHS, Sampled
from jaxmc._model.interactions.grid import Grid, Rows
from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.accuracy.biases import offers_grid, on_grid
from jaxmc._particles.accuracy.companions import cheap_level
from jaxmc._particles.methods.block import operators_of
from jaxmc._particles.planning.grids import covering, pilot_clouds
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Finding
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.running.batch import compile_job
from jaxmc._particles.running.features import averaged_at
from jaxmc._particles.running.final_states import FinalCloud, clouds_of
from jaxmc._particles.running.pilot import SNAPSHOTS
from jaxmc._problem import policy
from jaxmc._problem.measured import Measured
from jaxmc._problem.questions import Stationary

_EARLIER = (4, 1)
"""The pilot's snapshots at which the systems are looked at, besides the last: at T/4 and T/16."""

Sights = list[tuple[Grid, list[FinalCloud]]]
"""At some times, the grid with its track cut off there, and the cloud of each system."""


def _sights(now: Assessment, grid: Grid) -> Sights:
    """The clouds at T, and at the earlier times, for which a coarse level runs again to a shorter horizon."""
    problem, design, level = now.runs.problem, now.design, cheap_level(now.design)
    sights = [(grid, now.runs.tallies[design.hierarchy[0]].clouds)]
    if isinstance(problem.question, Stationary) or not design.horizon:
        return sights
    for snapshot in _EARLIER:
        share = snapshot / SNAPSHOTS
        shrunk = dataclasses.replace(problem, question=problem.question.shrunk(share))
        outcomes = compile_job(shrunk, level._replace(horizon=share * design.horizon))(
            0, policy.FEWEST_REPLICATES
        ).outcomes
        if outcomes.finite.all():
            track = grid.track and Rows(grid.track[: snapshot + 1])
            sights.append((grid.replace(track=track), clouds_of(outcomes.cloud)))
    return sights


def _clusters_outside(grid: Grid, states: np.ndarray, bulk: float = np.inf) -> list[np.ndarray]:
    """The detached clusters of states beyond half the grid's range, or beyond `bulk` scales if that is less.

    A tail is no cluster. It is densest where it leaves the range, so up to sampling error its median is
    within two median deviations of there.
    """
    offsets, found = (states - np.array(grid.centre)) / np.array(grid.scale), []
    for side in (1, -1):
        excess = side * offsets - np.minimum(np.sinh(grid.span) / 2, bulk)
        for component in np.flatnonzero((excess > 0).sum(0) >= policy.FEWEST_IN_A_CLUSTER):
            beyond = excess[outside := excess[:, component] > 0, component]
            middle, limit = np.median(beyond), policy.DETACHED * (1 + policy.SURELY / len(beyond) ** 0.5)
            if middle > limit * np.median(np.abs(beyond - middle)):
                found.append(states[outside])
    return found


def _part_outside(now: Assessment, pilots: Pilots, sights: Sights) -> Finding | None:
    """A minority that the pilot missed lies where the grid has no nodes or landmarks."""
    problem, design, grid = now.runs.problem, now.design, sights[0][0]
    if not any(one.has_edges for one in problem.equation.interactions):
        return None
    # A stray pilot particle stretches the range over a cluster, but gives it too few nodes or landmarks.
    known = pilots.seen.setdefault("clusters", [])
    bulk = np.inf if known else policy.BULK
    pooled = (np.concatenate([one.states for one in clouds]) for _, clouds in sights)
    if not (clusters := [one for states in pooled for one in _clusters_outside(grid, states, bulk)]):
        return None
    symptom = "a part of the law lies apart from what the grid was fitted to"
    if len(known) >= policy.MOST_CLUSTERS:
        return Finding(symptom, None)
    known += clusters[: policy.MOST_CLUSTERS]
    # Their paths are not known, so they stand at every time, and make up half of the cloud.
    clouds = pilot_clouds(pilots, design.horizon)
    times, count, width = clouds.shape
    added = [np.resize(one, (times, -(-count // len(known)), width)) for one in known]
    remedy = covering(problem, design, np.concatenate([clouds, *added], 1))
    return Finding(symptom, remedy.replace(grid=remedy.grid and remedy.grid.replace(grading=grid.grading)))


def _width_needed(interaction: Interaction, samples: list[Sampled], setting: Setting) -> float:
    """The width, in cells, of structure that the change to a coarser mesh does not show; or else 1."""
    details = np.array([interaction.detail(one, setting) for one in samples]).swapaxes(0, 1)
    if not details.size:
        return 1.0
    visible, hidden = details[0].mean(0), details[1:].mean(1)
    sure = hidden - policy.SURELY * Measured.of(details[1:]).noise
    unseen = (sure > np.maximum(visible, policy.UNSEEN_DETAIL)).any(0)
    # With much structure at the scale of the coarser mesh's cells, the two meshes can agree by chance.
    coarse = (visible - policy.SURELY * Measured.of(details[0]).noise > policy.UNRESOLVED).any()
    assert setting.grid is not None
    coarse = coarse and setting.grid.resolution + 1 < len(interaction.grid_cells(setting.state))
    # The windows take a wall or a period's end for such structure, though a mesh is right up to it.
    coarse = coarse and not any((*setting.walls, *setting.periods))
    if not (unseen.any() or coarse) or interaction.ignores_detail(setting):
        return 1.0
    if not unseen.any():
        return 0.5
    return float(WIDTHS[2:][(hidden >= policy.MOST_OF_DETAIL * hidden.max(0)).argmax(0)[unseen].max()])


def _samples(problem: ParticleProblem, clouds: list[FinalCloud]) -> list[list[Sampled]]:
    """The states, masses and integrand's values, by interaction and system."""
    interactions, pooled = problem.equation.interactions, np.concatenate([one.states for one in clouds])
    regresses = any(one.pointwise and one.integrand for one in interactions)
    ends = np.cumsum([len(one.masses) for one in clouds])[:-1]
    return [
        [
            Sampled(cloud.states.astype(float), cloud.masses, part)
            for cloud, part in zip(clouds, np.split(values, ends), strict=True)
        ]
        for values in (averaged_at(problem, pooled) if regresses else [pooled[:, :0]] * len(interactions))
    ]


def _refined_for(now: Assessment, interaction: Interaction, width: float) -> Finding:
    """The finding whose remedy is a grid with cells at most `width` times as wide as the present ones."""
    problem, grid = now.runs.problem, now.design.grid
    assert grid is not None
    cells, finer = interaction.grid_cells(problem.equation.traits.state), grid.refined()
    while finer.resolution < len(cells) and cells[finer.resolution] * width < cells[grid.resolution]:
        finer = finer.refined()
    symptom = f"{type(interaction).__name__} meets structure in the law that is finer than its cells"
    if problem.meshed and not offers_grid(problem, finer.resolution):
        return Finding(f"{symptom}, and than those of its finest mesh", None)
    return Finding(symptom, on_grid(problem, now.design, finer))


@jax.transfer_guard("allow")
def _finer_structure(now: Assessment, sights: Sights) -> Finding | None:
    """The clouds show structure within the cells."""
    problem, equation = now.runs.problem, now.runs.problem.equation
    setting = operators_of(equation, None, problem.hardware).setting
    for grid, clouds in sights:
        for interaction, samples in zip(equation.interactions, _samples(problem, clouds), strict=True):
            uses_grid = interaction.on_grid(setting.state, grid)
            if uses_grid and (width := _width_needed(interaction, samples, setting._replace(grid=grid))) < 1:
                return _refined_for(now, interaction, width)
    return None


def grid_is_blind(now: Assessment, pilots: Pilots) -> Finding | None:
    """The systems' own clouds show what the grid misses. Once a grid has passed, finer ones pass too."""
    if now.design.grid is None or (label := ("grid", now.design.horizon)) in pilots.seen:
        return None
    sights = _sights(now, now.design.grid)
    if (finding := _part_outside(now, pilots, sights) or _finer_structure(now, sights)) is None:
        pilots.seen[label] = True
    return finding
