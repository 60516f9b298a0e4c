"""One pure run of fixed sizes."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc._errors import ModelError, SolveError
from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.keys import KeyData, key_data_of
from jaxmc._jax.tracing.gradients import with_checked_gradient
from jaxmc._jax.tracing.values import is_traced
from jaxmc._model.equation import Equation
from jaxmc._model.freezing import freeze
from jaxmc._model.interactions.summary import take
from jaxmc._model.model import Model, Observable
from jaxmc._particles.methods.classical import run_classical
from jaxmc._particles.methods.clouds import Clouds, Index
from jaxmc._particles.methods.cost import check_memory
from jaxmc._particles.methods.coupled import run_coupled
from jaxmc._particles.methods.ensemble import Workspace
from jaxmc._particles.methods.layout import fixed_layout, sizes_of
from jaxmc._particles.methods.outcome import Outcome
from jaxmc._particles.methods.picard import run_picard
from jaxmc._particles.methods.refusals import check_start, refusal, without_gradient
from jaxmc._particles.scheme.keys import seeds
from jaxmc._particles.scheme.probes import Expectation
from jaxmc._particles.scheme.steps import SCHEMES
from jaxmc._problem.plan import Plan, hierarchy_of, knots_of, time_shares
from jaxmc._problem.richardson import aligned, extrapolated


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """The result of `simulate`: a pytree of arrays, with no error bar.

    Attributes:
        value: the estimate of E observable(X_T).
        path: the estimate at each of `times`.
        times: the ends of the finest level's time steps.
        finite: whether every particle stayed finite. If not, `value` and `path` are NaN.
        iteration_values: the estimate at the horizon after each iteration.
        level_means: the mean of each level's correction, by iteration and level.
        level_variances: its variance. Both come from the level's first block of particles, and for
            an array observable from the entry where they are largest.
    """

    value: Float[Array, "*output"]
    path: Float[Array, " times *output"]
    times: Float[Array, " times"]
    finite: Bool[Array, ""]
    iteration_values: Float[Array, " iterations *output"]
    level_means: Float[Array, "iterations levels"]
    level_variances: Float[Array, "iterations levels"]


jax.export.register_pytree_node_serialization(
    Run, serialized_name="jaxmc.Run", serialize_auxdata=lambda _: b"", deserialize_auxdata=lambda _: ()
)


def run_method(clouds: Clouds, workspace: Workspace | None = None) -> Outcome:
    """One run, by the loop that its layout calls for. It hands back a workspace only if it was lent one."""
    if clouds.layout.iterated:
        return run_picard(clouds)
    outcome = (run_classical if clouds.layout.levels == 1 else run_coupled)(clouds, workspace)
    return outcome if workspace else outcome._replace(workspace=None)


def _fixed_clouds(equation: Equation, key_data: KeyData, plan: Plan, hardware: Hardware) -> Clouds:
    """The clouds of the key's first replicate, with the plan's sizes compiled in."""
    layout, seed = fixed_layout(plan, equation, hardware), take(seeds(key_data, np.arange(1)), 0)
    check_memory(layout, equation)
    sizes = sizes_of(plan, layout, equation.horizon * jnp.asarray(knots_of(plan), float))
    return Clouds(equation, Expectation(), layout, sizes, seed)


@functools.partial(jax.jit, static_argnames=("plan", "hardware"))
def run_plan(equation: Equation, key_data: KeyData, plan: Plan, hardware: Hardware) -> Run:
    """The program of `simulate`: a run for each step size that the plan's extrapolation combines."""
    hierarchy = hierarchy_of(plan, math.ceil(plan.extrapolation) + 1)
    outcomes = [run_method(_fixed_clouds(equation, key_data, one, hardware)) for one in hierarchy]
    paths = aligned([outcome.path.mass for outcome in outcomes])
    (path,) = extrapolated(paths, plan.extrapolation, SCHEMES[plan.scheme].order)
    finite = jnp.stack([outcome.finite for outcome in outcomes]).all() & jnp.isfinite(path[-1]).all()
    path, unpack = path * jnp.where(finite, 1.0, jnp.nan), equation.traits.observed.unpack
    return Run(
        value=unpack(path[-1]),
        path=unpack(path),
        times=equation.horizon * jnp.asarray(time_shares(plan, plan.finest_steps + 1), float),
        finite=finite,
        iteration_values=unpack(outcomes[0].by_iteration.mass),
        level_means=outcomes[0].level_means,
        level_variances=outcomes[0].level_variances,
    )


@functools.partial(jax.jit, static_argnames="hardware")
def _outside(equation: Equation, hardware: Hardware) -> Float[Array, " events"]:
    """The share of the initial law beyond each event's wall, judged from 256 Sobol points."""
    plan = Plan("particles", steps=1, particles=256, sampler="sobol")
    clouds = _fixed_clouds(equation, key_data_of(0), plan, hardware)
    return clouds.stepper.outside(clouds.stepper.drawn(clouds.block(Index(0, 0), 0))[0])


def simulate(model: Model, observable: Observable | None, plan: Plan, key: Any) -> Run:
    """One run of fixed sizes, as a pure function: it works under `jit`, `vmap`, `grad` and `jax.export`.

    New parameter values and keys reuse the compiled program. Gradients include the feedback
    through the law; through `Absorb`, `Reset`, `Periodic` and `Jumps` they are refused. Under common noise
    the run follows one common path, which the key decides.

    Args:
        model: the equation.
        observable: a function of x or of (t, x, m, p), or None for the model's own.
        plan: a `Plan`, or a solution's `plan`.
        key: a JAX key or an integer seed.

    Raises:
        SolveError: if the run is not finite. Under a transformation nothing can be raised, so the
            result is NaN and its `finite` is False.
    """
    if not isinstance(plan, Plan):
        raise ModelError(
            f'plan must be a Plan, such as Plan("particles", steps=64, particles=4096), not {plan!r}.'
        )
    equation, key_data = freeze(model, observable), key_data_of(key)
    if reason := refusal(equation, plan.method, plan.sampler):
        raise ModelError(reason)
    if not is_traced(equation.horizon) and np.isinf(equation.horizon):
        raise ModelError(
            "simulate takes a fixed number of steps, so it needs a finite horizon. Set one, or use solve."
        )
    hardware = Hardware.holding((model, key_data))
    equation, key_data = jax.device_put((without_gradient(with_checked_gradient(equation)), key_data))
    if equation.events and not is_traced(outside := _outside(equation, hardware)):
        check_start(equation, jax.device_get(outside))
    run = run_plan(equation, key_data, plan, hardware)
    if not is_traced(run) and not jax.device_get(run.finite):
        raise SolveError(
            f"This run of {plan.finest_steps} steps did not stay finite. Use more steps on the coarsest "
            "level or tamed=True; or call solve, which finds a plan that works or names the cause."
            + "".join({f" It may be that {one.hazard}." for one in equation.events if one.hazard})
        )
    return run
