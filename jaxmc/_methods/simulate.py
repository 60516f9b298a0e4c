"""One pure run of fixed sizes."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc._equation.inspection import inspect_model, observable_of
from jaxmc._equation.model import Model, Observable, numeric
from jaxmc._equation.plan import Plan, rungs
from jaxmc._equation.values import is_traced
from jaxmc._errors import ModelError, SolveError
from jaxmc._interactions.base import sums_pairs
from jaxmc._methods.clouds import Clouds
from jaxmc._methods.coupled import run_coupled
from jaxmc._methods.layout import fixed_layout, sizes_of
from jaxmc._methods.memory import check_memory
from jaxmc._methods.outcome import Outcome
from jaxmc._methods.picard import run_picard
from jaxmc._methods.richardson import aligned, extrapolated
from jaxmc._scheme.keys import Words, key_words
from jaxmc._scheme.probes import Expectation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """The result of `simulate`: a pytree of arrays, with no error bar.

    Attributes:
        value: the estimate of E observable(X_T).
        path: the estimate at each of `times`.
        times: the finest level's time grid.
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


def run_engine(clouds: Clouds, words: Words) -> Outcome:
    """One run, by the engine that its layout names."""
    return (run_picard if clouds.layout.iterated else run_coupled)(clouds, words)


@functools.partial(jax.jit, static_argnames=("observable", "plan"))
def _simulate(model: Model, observable: Observable, plan: Plan, words: Words) -> Run:
    traits = inspect_model(model, observable)
    pairs = sums_pairs(model.interaction, traits.state, plan.grid)
    outcomes = []
    for rung in rungs(plan, plan.extrapolation + 1):
        layout = fixed_layout(rung, traits, pairs)
        check_memory(layout, traits, pairs)
        clouds = Clouds(model, observable, Expectation(), traits, layout, sizes_of(rung, layout))
        outcomes.append(run_engine(clouds, words))
    (path,) = extrapolated(aligned([outcome.path.mass for outcome in outcomes]), plan.extrapolation)
    finite = jnp.stack([outcome.finite for outcome in outcomes]).all() & jnp.isfinite(path[-1]).all()
    path = path * jnp.where(finite, 1.0, jnp.nan)
    return Run(
        value=path[-1],
        path=path,
        times=model.horizon * jnp.linspace(0, 1, plan.finest_steps + 1),
        finite=finite,
        iteration_values=outcomes[0].by_iteration.mass,
        level_means=outcomes[0].statistics.mean,
        level_variances=outcomes[0].statistics.variance,
    )


def simulate(model: Model, observable: Observable | None, plan: Plan, key: Any) -> Run:
    """One run of fixed sizes, as a pure function: it works under `jit`, `vmap`, `grad` and `jax.export`.

    New parameter values and keys reuse the compiled program. Gradients include the feedback
    through the law.

    Args:
        model: the equation.
        observable: a function of one state, or None for the model's own.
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
    model = numeric(model)
    run = _simulate(model, observable_of(model, observable), plan, key_words(key))
    if not is_traced(run) and not run.finite:
        raise SolveError(
            f"This run of {plan.finest_steps} steps did not stay finite. Use more steps on the coarsest "
            "level or tamed=True; or call solve, which finds a plan that works or names the cause."
        )
    return run
