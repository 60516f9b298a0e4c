"""One scalar model for each kind of event. Its numbers choose the case, so the tests share its programs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from jaxmc import Plan
from tests.particles.methods.programs import Traced

PARAMS = dict.fromkeys(("push", "growth", "feedback", "noise", "volatility", "spread"), 0.0) | {"start": 1.0}
SCALAR = jaxmc.Model(
    drift=lambda t, x, m, p: p["push"] + p["growth"] * x,
    diffusion=lambda t, x, m, p: p["noise"] + p["volatility"] * x,
    initial=jaxmc.Transformed(jaxmc.Uniform(-1.0, 1.0), lambda u, p: p["start"] + p["spread"] * u),
    horizon=1.0,
    params=PARAMS,
)
FED_BACK = SCALAR.replace(
    interaction=jaxmc.Flux(), drift=lambda t, x, m, p: p["push"] + p["growth"] * x + p["feedback"] * m
)

JUMP_PARAMS = {"own": 1.0, "law": 0.5, "noise": 0.3}
JUMPING = jaxmc.Model(
    interaction=jaxmc.Moments(lambda y, p: y),
    drift=lambda t, x, m, p: -x,
    diffusion=lambda t, x, m, p: p["noise"] * x,
    jumps=jaxmc.Jumps(
        rate=lambda t, x, m, p: p["own"] * jnp.abs(x) + p["law"] * m,
        size=lambda key, t, x, m, p: jax.random.uniform(key),
    ),
    initial=2.0,
    horizon=1.0,
    params=JUMP_PARAMS,
    observable=lambda x: jnp.stack([x, x**2]),
)


def plan_of(steps, particles=2**15, **options):
    return Plan("particles", steps=steps, particles=particles, **{"sampler": "sobol"} | options)


def traced(model, **options):
    """`values(steps, particles, **changes)` by replicate and entry; numbers not in `Model` are parameters."""
    run = functools.cache(lambda: Traced(model, plan_of(64, 2**18, **options)))

    def values(steps, particles=2**15, **changes):
        params = {name: changes.pop(name) for name in list(changes) if name in (model.params or ())}
        if params:
            changes["params"] = model.params | params
        return run().values(plan_of(steps, particles, **options), **changes)

    return values


def touched(distance, drift, sigma=1.0):
    """The chance that Brownian motion, drifting away from a wall at this distance, has met it by time 1."""
    mirrored = stats.norm.logcdf((drift - distance) / sigma) - 2 * drift * distance / sigma**2
    return stats.norm.cdf((-drift - distance) / sigma) + np.exp(mirrored)
