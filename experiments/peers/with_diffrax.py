"""The particle system as one large SDE in Diffrax: fixed Euler steps, diagonal noise and Philox keys."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import lineax
from jax import Array

from experiments.peers.sizes import Sizes
from experiments.peers.with_scan import aggregation_drift, to_sortable


@dataclass(frozen=True)
class _Problem:
    """Functions of the states of all systems, one system to a row."""

    drift: Callable[[Array], Array]
    diffusion: Callable[[Array], Array]
    observable: Callable[[Array], Array]
    initial_mean: float = 0.0
    initial_std: float = 0.0


def _mean(x: Array) -> Array:
    return x.mean(axis=1, keepdims=True)


def _kuramoto_drift(x: Array) -> Array:
    sin, cos = jnp.sin(x), jnp.cos(x)
    return sin * _mean(cos) - cos * _mean(sin)


@jax.vmap
def _burgers_drift(x: Array) -> Array:
    # Diffrax owns the order of the state, so each particle looks its rank up, which in XLA is faster than an
    # argsort. Ties occur in bulk only at the start, where all particles coincide.
    keys = to_sortable(x)
    ordered = jax.lax.sort(keys, is_stable=False)
    below = jnp.searchsorted(ordered, keys, method="scan_unrolled")
    return jnp.where(x.min() == x.max(), 0.5, 1 - (below + 0.5) / x.size)


_PROBLEMS = {
    "kuramoto": _Problem(_kuramoto_drift, jnp.ones_like, lambda x: jnp.sqrt(1 + x**2)),
    "polynomial": _Problem(
        lambda x: x * (2 - _mean(x * x)) + _mean(x), lambda x: x, lambda x: x, initial_mean=1.0
    ),
    "burgers": _Problem(_burgers_drift, lambda x: jnp.full_like(x, 0.25), lambda x: x >= 0.4),
    "aggregation": _Problem(aggregation_drift, lambda x: jnp.full_like(x, 0.5), jnp.square, initial_std=1.0),
}


def run(problem: str, sizes: Sizes, seed: int) -> float:
    """Estimate the problem's expectation at time 1."""
    return float(_solve(jax.random.key(seed, impl="philox4x32"), _PROBLEMS[problem], sizes))


@partial(jax.jit, static_argnames=("problem", "sizes"))
def _solve(key: Array, problem: _Problem, sizes: Sizes) -> Array:
    initial_key, noise_key = jax.random.split(key)
    shape = (sizes.systems, sizes.particles)
    start = problem.initial_mean + problem.initial_std * jax.random.normal(initial_key, shape, jnp.float32)
    # Fixed steps never revisit an interval, so the path needs none of the virtual Brownian tree's work.
    brownian = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct((start.size,), jnp.float32), noise_key)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, args: problem.drift(x.reshape(shape)).ravel()),
        diffrax.ControlTerm(lambda t, x, args: lineax.DiagonalLinearOperator(problem.diffusion(x)), brownian),
    )
    solution = diffrax.diffeqsolve(
        terms,
        diffrax.Euler(),
        t0=0.0,
        t1=1.0,
        dt0=None,
        y0=start.ravel(),
        stepsize_controller=diffrax.StepTo(jnp.linspace(0, 1, sizes.steps + 1, dtype=jnp.float32)),
        adjoint=diffrax.ForwardMode(),
        max_steps=sizes.steps,
    )
    return problem.observable(solution.ys[-1]).mean()
