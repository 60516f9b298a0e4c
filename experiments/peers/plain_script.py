"""Kuramoto's E √(1 + X²) to an error of 1e-3, as a user would write it in JAX alone.

The benchmark times this whole process against ``jaxmc solve kuramoto --tol 1e-3``.
"""

import jax
import jax.numpy as jnp

PARTICLES = 315_000
STEPS = 163
DT = 1 / STEPS


def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
    sin, cos = jnp.sin(x), jnp.cos(x)
    drift = sin * cos.mean() - cos * sin.mean()
    return x + DT * drift + DT**0.5 * jax.random.normal(key, x.shape), None


@jax.jit
def estimate(key: jax.Array) -> jax.Array:
    x, _ = jax.lax.scan(step, jnp.zeros(PARTICLES), jax.random.split(key, STEPS))
    return jnp.sqrt(1 + x**2).mean()


if __name__ == "__main__":
    print(float(estimate(jax.random.key(0))))
