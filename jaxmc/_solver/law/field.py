"""The mean-field term of a solved model, and single paths that move under it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc._equation.model import Model
from jaxmc._equation.plan import Plan, rungs
from jaxmc._errors import SolveError
from jaxmc._interactions.base import Setting, joint_operator
from jaxmc._interactions.summary import Summaries, take
from jaxmc._methods.layout import RECORDS
from jaxmc._scheme.euler import euler_step
from jaxmc._scheme.keys import Words, as_key
from jaxmc._scheme.probes import Field
from jaxmc._solver.batch import compile_job, in_working_precision, layout_of
from jaxmc._solver.design import FEWEST_REPLICATES, Job
from jaxmc._solver.devices import Devices
from jaxmc._solver.problem import Problem

_MOST_PARTICLES = 2**15


@dataclasses.dataclass(frozen=True)
class History:
    """The summaries of several particle systems over time, with the weights that combine their m."""

    problem: Problem
    plan: Plan
    summaries: Summaries
    weights: np.ndarray

    @classmethod
    def of(cls, problem: Problem, solved: Plan, devices: Devices) -> "History":
        """Runs like the solution's, with enough steps to record the field finely."""
        problem = dataclasses.replace(problem, probe=Field())
        count = min(solved.particles[-1][0], _MOST_PARTICLES)
        plan = solved.replace(
            method="particles",
            steps=max(solved.finest_steps, 2 * RECORDS),
            particles=count if problem.pairs(solved) else max(count, 1024),
            sampler="sobol",
        )
        weights = [2.0, -1.0] if solved.extrapolation else [1.0]
        runs = [
            compile_job(problem, devices, Job(rung))(0, FEWEST_REPLICATES).outcomes
            for rung in rungs(plan, len(weights))
        ]
        if not all(run.finite.all() for run in runs):
            raise SolveError("The runs that record the mean field are not finite. Solve with tamed=True.")
        summaries = jax.tree.map(lambda *parts: np.concatenate(parts), *(run.path for run in runs))
        return cls(problem, plan, summaries, np.repeat(weights, FEWEST_REPLICATES) / FEWEST_REPLICATES)

    def _call(self, function: Any, *arguments: Any) -> Any:
        held = (self.summaries, *in_working_precision((self.weights, self.plan.grid)))
        name = (function, layout_of(self.problem, Job(self.plan)))
        program = self.problem.compiled(name, functools.partial(function, self), held, *arguments)
        return jax.tree.map(np.asarray, program(held, *arguments))

    def mean_field(self, times: np.ndarray, states: np.ndarray) -> Any:
        """m at each pair of a time and a state."""
        return self._call(_mean_field, *in_working_precision((times, states)))

    def paths(self, words: np.ndarray, count: int) -> np.ndarray:
        """Independent Euler paths, by path and step."""
        numbers = (np.arange(count, dtype=np.uint32), np.arange(self.plan.steps, dtype=np.uint32))
        return self._call(_paths, words, *numbers)


def _field_at(history: History, model: Model, held: Any, t: Array) -> Any:
    """x -> m at time t, linear between the recorded times."""
    summaries, weights, grid = held
    slots = layout_of(history.problem, Job(history.plan)).slots
    operator = joint_operator(
        model.interaction, Setting(model.params, history.problem.traits.state, grid, slots)
    )
    place = t / model.horizon * RECORDS
    below = jnp.clip(jnp.floor(place).astype(jnp.int32), 0, RECORDS - 1)
    shares = jnp.concatenate([weights * (below + 1 - place), weights * (place - below)])
    near = jax.tree.map(
        lambda a: jnp.concatenate([take(a.swapaxes(0, 1), below + i) for i in (0, 1)]), summaries
    )
    prepared = jax.vmap(operator.prepare, axis_size=len(shares))(near)

    def field(x: Array) -> Any:
        terms = jax.vmap(lambda one: operator.evaluate(one, x), axis_size=len(shares))(prepared)
        return jax.tree.map(lambda term: jnp.tensordot(shares, term, 1, precision="highest"), terms)

    return field


def _mean_field(history: History, model: Model, held: Any, times: Array, states: Array) -> Any:
    return jax.lax.map(lambda one: _field_at(history, model, held, one[0])(one[1]), (times, states))


def _paths(history: History, model: Model, held: Any, words: Words, numbers: Array, steps: Array) -> Array:
    h, traits = model.horizon / len(steps), history.problem.traits
    keys = jax.vmap(lambda number: jax.random.split(jax.random.fold_in(as_key(words), number), 3))(numbers)

    def start(own: Array) -> Array:
        uniform = jax.random.uniform(own[0], (model.initial.dimensions,), minval=-1 + 1e-7, maxval=1)
        return model.initial.draw(uniform, own[1], model.params)

    def advance(cloud: Array, step: Array) -> tuple[Array, Array]:
        t = h * step.astype(float)
        field = _field_at(history, model, held, t)

        def one(x: Array, own: Array) -> Array:
            dw = jnp.sqrt(h) * jax.random.normal(jax.random.fold_in(own[2], step), (traits.noises,))
            return euler_step(model, field, t, h, x, dw, tamed=history.plan.tamed)

        return (jax.vmap(one)(cloud, keys),) * 2

    first = jax.vmap(start)(keys)
    return jnp.concatenate([first[None], jax.lax.scan(advance, first, steps)[1]]).swapaxes(0, 1)
