"""Mass that stays gathered in one step or one cell, however these are refined: a cascade or a collapse."""

from jaxmc._errors import SolveError
from jaxmc._jax.tracing.function import functions_in
from jaxmc._model.interactions.grid import Grid
from jaxmc._model.interactions.local import Local
from jaxmc._particles.accuracy.assessment import Assessment
from jaxmc._particles.accuracy.biases import offers_grid, on_grid
from jaxmc._particles.accuracy.companions import repeated_on_grid
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Finding
from jaxmc._particles.running.batch import compile_job
from jaxmc._problem import policy


def _stays(share: float, coarser: float) -> bool:
    """Whether the largest share of mass in a step or cell is sizeable, and falls too little on refinement."""
    return share > policy.GATHERED and share > policy.STAYS_GATHERED * coarser


def _past_cascade(runs: Runs, index: int) -> Design | tuple[float, float] | None:
    """Test for mass that is lost within one step, however short.

    Return None if there is none, a finer design to try, or at the finest the share of the mass and its time.
    """
    design = runs.design
    (share, t), (coarser, _) = (runs.tallies[job].peaks[index] for job in design.hierarchy[:3:2])
    if not _stays(share, coarser):
        return None
    return design.with_more_steps() if design.steps < policy.WATCHED_STEPS else (share, t)


def _past_collapse(runs: Runs, index: int) -> Design | tuple[float, float] | None:
    """As `_past_cascade`, for mass in one cell. Long steps scatter it, so they are refined with the grid."""
    problem, design = runs.problem, runs.design
    interaction, grid = problem.equation.interactions[index], design.grid
    assert grid is not None
    assert isinstance(interaction, Local)
    level = repeated_on_grid(problem, design)[0]
    degraded = level.varied(grid=grid.degradations()[0])
    finest, longer, own, wider = (
        runs.tallies[job].peaks[index][0] for job in (*design.hierarchy[:3:2], level, degraded)
    )
    if not (_stays(own, wider) or finest > max(policy.GATHERED, policy.GATHERS_FURTHER * longer)):
        return None

    def peak(grid: Grid, steps: int) -> tuple[float, float]:
        job = level.varied(grid=grid, steps=steps, particles=policy.WATCHED_PARTICLES, method="particles")
        found = compile_job(problem, job)(0, 1).outcomes.peaks[index]
        assert found is not None
        return tuple(found[0])

    def affordable(grid: Grid, steps: int) -> bool:
        cells = interaction.grid_cells(problem.equation.traits.state)[grid.resolution]
        return steps * max(cells ** len(interaction.components), 1024) <= policy.WATCHED_NODE_STEPS

    steps = design.steps
    while True:
        found, first = peak(grid, steps), steps
        while (
            affordable(grid, 4 * steps)
            and (more := peak(grid, 4 * steps))[0] > policy.GATHERS_FURTHER * found[0]
        ):
            found, steps = more, 4 * steps
        if not _stays(found[0], peak(grid.degraded(), steps)[0]):
            return None if grid == design.grid else on_grid(problem, design, grid)
        steps *= 4 if steps > first else 1
        if not offers_grid(problem, grid.resolution + 1):
            return found
        if not affordable(grid.refined(), steps):
            if grid != design.grid:
                return found
            steps //= 2
        grid = grid.refined()


def mass_gathers(now: Assessment, pilots: Pilots) -> Finding | None:
    """Mass concentrates in a step or a cell. Raises `SolveError` if no refinement spreads it."""
    equation = now.runs.problem.equation
    dynamics = functions_in((equation.drift, equation.diffusion, equation.common_diffusion, equation.events))
    for index, interaction in enumerate(equation.interactions):
        if (singularity := interaction.singularity) is None:
            continue
        if singularity.source == "steps" and not any(one.reads_part(index) for one in dynamics):
            # Particles that arrive together are no cascade, unless their arrival moves the others.
            continue
        found = (_past_cascade if singularity.source == "steps" else _past_collapse)(now.runs, index)
        if isinstance(found, tuple):
            raise SolveError(singularity.message.format(share=min(found[0], 1.0), t=found[1]))
        if found is not None:
            return Finding(f"the {singularity.source} did not resolve a concentration of the mass", found)
    return None
