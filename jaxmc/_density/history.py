"""The mean field of a solved model, and single paths that move under it."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._density.chain import coefficients
from jaxmc._density.mesh import Mesh
from jaxmc._density.runs import Run, Runner, interpolated
from jaxmc._jax.keys import KeyData, as_key, key_data_of, related
from jaxmc._model.equation import Equation
from jaxmc._model.events.base import Mark, Move, ParticleKey

_STEPS = 1024
"""About as many steps are kept, or up to twice as many."""


@dataclasses.dataclass(frozen=True)
class MeshHistory:
    """A run that keeps m at every step. Between nodes and steps m is linear, and beyond the mesh constant."""

    runner: Runner
    run: Run

    @classmethod
    def of(cls, runner: Runner, mesh: Mesh) -> "MeshHistory":
        """Even steps are added to a mesh of few, since a path needs short ones even where the law rests."""
        if mesh.steps < _STEPS:
            mesh = dataclasses.replace(
                mesh, times=np.union1d(mesh.times, np.linspace(0, mesh.times[-1], _STEPS + 1))
            )
        stride = math.gcd(mesh.steps, 2 ** (mesh.steps // (2 * _STEPS)).bit_length())
        return cls(runner, runner.run(mesh, stride))

    def mean_field(self, times: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        run, pointwise, x = self.run, self.runner.pointwise, self.run.mesh.wrapped(states.reshape(-1))
        place = np.interp(times, run.kept_times, np.arange(len(run.kept_times)))
        row = place.astype(int).clip(max=len(run.kept_times) - 2)
        before, after = (run.mean_field_at(row + i, x, pointwise) for i in (0, 1))
        return [interpolated(a, b, place - row) for a, b in zip(before, after, strict=True)]

    def paths(self, key: object, count: int) -> tuple[np.ndarray, np.ndarray]:
        run, numbers = self.run, np.arange(count, dtype=np.uint32)
        arguments = (np.asarray(key_data_of(key)), numbers, run.kept_times, run.mesh.nodes, run.records.m)
        return run.kept_times, np.asarray(self.runner.call(_paths, count, *arguments))


def _relaxed(z: Array) -> Array:
    """(eᶻ - 1)/z for z < 0, which shortens a step that would overshoot; and else 1."""
    return jnp.where(z < -1e-8, jnp.expm1(z) / z, 1.0)


def _move(
    equation: Equation, t: Array, h: Array, x: Array, m: list[Array], normal: Array, nudge: Array
) -> Move:
    """Euler's step, made exact for a linear restoring force, since a mesh's steps may be long."""

    def drift(y: Array) -> Array:
        return coefficients(equation, t + h / 2, y, m)[0].reshape(x.shape)

    stiffness = jnp.nan_to_num(h * (drift(x + nudge) - drift(x)) / nudge)

    def variance(y: Array) -> Array:
        return 2 * coefficients(equation, t + h / 2, y, m)[1] * h * _relaxed(2 * stiffness)

    noise = jnp.sqrt(variance(x)) * normal
    end = x + drift(x) * h * _relaxed(stiffness) + noise
    return Move(t, h, m, equation.params, x, x, end, noise, variance(x), drift, variance, jnp.zeros(()))


def _paths(
    equation: Equation, key_data: KeyData, numbers: Array, times: Array, nodes: Array, fields: list[Array]
) -> Float[Array, "paths times *state"]:
    """One path for each number. `fields` are the tables of m, by time and any node."""
    events, steps, finest = equation.events, len(times) - 1, jnp.diff(nodes).min()

    def field_at(x: Array, tables: list[Array]) -> list[Array]:
        below = jnp.clip(jnp.searchsorted(nodes, x) - 1, 0, len(nodes) - 2)
        share = jnp.clip((x - nodes[below]) / (nodes[below + 1] - nodes[below]), 0, 1)
        return [
            (1 - share) * table[below] + share * table[below + 1] if one.pointwise else table
            for one, table in zip(equation.interactions, tables, strict=True)
        ]

    def path(number: Array) -> Array:
        keys = jax.random.split(jax.random.fold_in(as_key(key_data), number), 2 + len(events))
        uniform = jax.random.uniform(keys[0], (equation.initial.dimensions,), minval=-1 + 1e-15)
        x, marks = equation.initial.draw(uniform, None, equation.params), []
        for event, key in zip(events, keys[2:], strict=True):
            x, mark = event.begin(x, jax.random.uniform(key, (event.clocks,)))
            marks.append(mark)

        def step(carry: tuple[Array, list[Mark]], given: tuple) -> tuple[tuple[Array, list[Mark]], Array]:
            (x, marks), (k, t, h, normal, tables), new = carry, given, []
            m, nudge = field_at(x.reshape(()), tables), 1e-3 * finest + 1e-9 * jnp.abs(x)
            move = _move(equation, t, h, x, m, normal, nudge)
            for i, (event, mark) in enumerate(zip(events, marks, strict=True)):
                move, mark = event.apply(move, mark, ParticleKey(related(key_data, i), number, k))
                new.append(mark)
            return (move.end, new), move.end

        normals, middles = jax.random.normal(keys[1], (steps,)), [(one[1:] + one[:-1]) / 2 for one in fields]
        given = (jnp.arange(steps, dtype=jnp.uint32), times[:-1], jnp.diff(times), normals, middles)
        return jnp.concatenate([x[None], jax.lax.scan(step, (x, marks), given)[1]])

    return jax.vmap(path)(numbers)
