"""A low-rank approximation of a kernel in many dimensions: the law becomes weights on a few states.

The summary is E k(x_i, Y) at some test states x_i. Weights w_j on the landmarks y_j reproduce it by least
squares, and then m(x) = Σ_j w_j k(x, y_j). This is Nyström's method for a kernel that need not be symmetric.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxmc._jax.tracing.values import float_type
from jaxmc._model.interactions.base import Cloud, Operator, Setting
from jaxmc._model.interactions.grid import Rows
from jaxmc._model.interactions.moments import weighted_sum
from jaxmc._model.interactions.pairs import pair_operator
from jaxmc._model.interactions.summary import Summary, put

COUNTS = (32, 128)
_EQUATIONS_FOR_A_WEIGHT = 2
_RIDGE = 16
"""The Tikhonov parameter of the least squares, in units of rounding error times the matrix's norm."""


def landmarks_of(clouds: Float[np.ndarray, "times n d"]) -> Rows:
    """Landmarks chosen from the clouds by k-means++ seeding, so that any first few lie far apart."""
    points = clouds.reshape(-1, clouds.shape[-1]).astype(float)
    spread = points.std(0)
    scaled = np.ascontiguousarray((points / np.where(spread > 0, spread, 1)).T)
    distances, chosen = np.full(len(points), np.inf), [len(points) // 2]
    for number in range(1, _EQUATIONS_FOR_A_WEIGHT * COUNTS[-1]):
        distances = np.minimum(distances, np.square(scaled - scaled[:, chosen[-1], None]).sum(0))
        running = distances.cumsum()
        chosen.append(int(running.searchsorted(number * (5**0.5 - 1) / 2 % 1 * running[-1])))
    return Rows.of(points[chosen])


def _product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision="highest")


def _orthonormal(rows: Float[Array, "count length"]) -> Float[Array, "count length"]:
    """Gram-Schmidt with reorthogonalisation. LAPACK's threads would fight with the replicates' own."""

    def add(done: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        number, row = item
        for _ in range(2):
            row -= _product(_product(done, row), done)
        return put(done, number, row * jax.lax.rsqrt(_product(row, row))), None

    return jax.lax.scan(add, jnp.zeros_like(rows), (jnp.arange(len(rows)), rows))[0]


def landmark_operator(term: Partial, setting: Setting) -> Operator:
    """m(x) = E term(x, Y). A degraded grid uses half of the landmarks and of the tests."""
    grid, hardware = setting.grid, setting.hardware
    assert grid is not None
    states, count = jnp.asarray(grid.landmarks, float), COUNTS[grid.resolution]
    entries = jax.eval_shape(term, states[0], states[0]).size
    sites, tests = states[:count], states[: max(4, math.ceil(_EQUATIONS_FOR_A_WEIGHT * count / entries))]

    def used(number: int) -> Array:
        return (jnp.arange(number, dtype=float) * grid.widening < number).astype(float)

    matrix = jax.vmap(jax.vmap(term, (0, None)), (None, 0))(tests, sites).reshape(count, len(tests), entries)
    # Each entry of the kernel counts alike, whatever its units.
    sizes = jnp.sqrt(jnp.square(matrix).mean((0, 1)) + 1e-30)
    importance = jax.lax.stop_gradient(jnp.outer(used(len(tests)), 1 / sizes).reshape(-1))
    ridge = _RIDGE * float(np.finfo(float_type()).eps) * math.sqrt(matrix.size)
    matrix = matrix.reshape(count, -1) * jnp.outer(used(count), importance)
    # With A above the ridge as QR, the ridge's part of Q is R's inverse. Their product would round badly.
    basis, inverse = jnp.split(
        _orthonormal(jnp.hstack([matrix, ridge * jnp.eye(count)])), [len(importance)], 1
    )

    def summarise(cloud: Cloud) -> Summary:
        def at(test: Array) -> Summary:
            return weighted_sum(jax.vmap(term, (None, -1), -1)(test, cloud.states), cloud.masses, hardware)

        return jax.lax.map(jax.checkpoint(at), tests) if hardware.tuning.on_cpu else jax.vmap(at)(tests)

    def prepare(summary: Summary, t: Array) -> Summary:
        weights = _product(_product(basis, importance * summary.mass.reshape(-1)), inverse) / ridge
        return Summary(weights[None, :, None], sites[None])

    return Operator(summarise, pair_operator(term, setting).evaluate, prepare)
