"""The interactions' integrands at given states, and a survey of the initial law for rare parts."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.keys import KeyData
from jaxmc._jax.tracing.values import float_type
from jaxmc._model.equation import Equation
from jaxmc._particles.methods.block import Block, Stepper, operators_of
from jaxmc._particles.problem import ParticleProblem
from jaxmc._particles.scheme.keys import seeds
from jaxmc._particles.scheme.samplers import SAMPLERS, Source
from jaxmc._particles.scheme.sobol import LANES
from jaxmc._particles.scheme.steps import SCHEMES
from jaxmc._problem import policy

_NUMBERS_AT_ONCE = 2**14
_SURVEY = 2**31 - 1
"""The number of the replicate whose starts are surveyed, far from those of the answer."""


def _averaged(equation: Equation, rows: Float[Array, "n d"]) -> list[Float[Array, "n entries"]]:
    states = rows.reshape(-1, *equation.traits.state)
    return [
        rows[:, :0] if f is None else jax.vmap(f, (0, None))(states, equation.params).reshape(len(rows), -1)
        for f in (one.integrand for one in equation.interactions)
    ]


def averaged_at(problem: ParticleProblem, rows: Float[np.ndarray, "n d"]) -> list[np.ndarray]:
    """Each interaction's `integrand` at these states. One that has none has no entries."""
    padded = np.resize(rows, (1 << (len(rows) - 1).bit_length(), rows.shape[1])).astype(float_type())
    return [
        np.array(one[: len(rows)], float) for one in problem.compiled("averaged", _averaged, padded)(padded)
    ]


def _features(equation: Equation, rows: Float[Array, "n d"]) -> Float[Array, "n features"]:
    """The state, the observable at t = 0 and m = 0, and what the interactions average."""
    m = [jnp.zeros(one.shape) for one in equation.interactions]
    observed = jax.vmap(lambda x: equation.observable(jnp.zeros(()), x, m, equation.params))
    parts = [rows, observed(rows.reshape(-1, *equation.traits.state)), *_averaged(equation, rows)]
    return jnp.nan_to_num(jnp.hstack(parts), nan=0.0, posinf=0.0, neginf=0.0)


class Departures(NamedTuple):
    """The moments, over the surveyed starts, of mass × each feature's distance from its typical value.

    For a component of the state, any other value is a departure of 1.
    """

    mean: Float[np.ndarray, " features"]
    mean_square: Float[np.ndarray, " features"]
    later: Float[np.ndarray, "n features"]
    """The departures of some given states."""


def _survey(
    hardware: Hardware, sampler: str, equation: Equation, key_data: KeyData, later: Array
) -> Departures:
    operators, width = operators_of(equation, None, hardware), math.prod(equation.traits.state)
    stepper = Stepper(equation, operators, SCHEMES["euler"], SAMPLERS[sampler], tamed=False, jitter=False)
    size = max(LANES, _NUMBERS_AT_ONCE >> (width - 1).bit_length())
    blocks = policy.SURVEYED_STARTS // _NUMBERS_AT_ONCE

    def departures(features: Array, typical: Array) -> Array:
        gaps = jnp.abs(features - typical[None])
        return jnp.where(np.arange(len(typical))[None] < width, jnp.sign(gaps), gaps)

    def add(typical: Array, number: Array) -> tuple[Array, tuple[Array, Array]]:
        states, _, masses = stepper.weighted(
            Block(Source(key_data, number * size, size, hardware), 0, size, 0)
        )
        features, masses = hardware.barrier((_features(equation, states.reshape(width, -1).T), masses))
        # The first draw of full mass is as good as any for a value that nearly all of the law shares.
        typical = jnp.where(number == 0, features[masses.argmax()], typical)
        terms = masses[:, None] * departures(features, typical)
        return typical, (terms.mean(0), jnp.square(terms).mean(0))

    later = _features(equation, later)
    means: Array
    squares: Array
    typical, (means, squares) = jax.lax.scan(add, later[0], jnp.arange(blocks, dtype=jnp.uint32))
    return Departures(means.mean(0), squares.mean(0), departures(later, typical))  # type: ignore[arg-type]


def survey(problem: ParticleProblem, sampler: str, later: Float[np.ndarray, "n d"]) -> Departures:
    """Draw very many initial states with this sampler, and measure the departures of their features."""
    arguments = seeds(problem.key_data, np.array([_SURVEY])).key_data[0], later.astype(float_type())
    function = functools.partial(_survey, problem.hardware, sampler)
    return problem.compiled(("survey", sampler), function, *arguments)(*arguments)
