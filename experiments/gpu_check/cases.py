"""What is compiled, and the most that a step of it may cost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from experiments.cases import CASES as PUBLISHED
from jaxmc import Model, Plan, models
from jaxmc._model.freezing import freeze
from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.running.pilot import SNAPSHOTS

STEPS = 256


class Case(NamedTuple):
    model: Callable[[], Model]
    launches: int
    waits: int = 1
    method: str = "particles"
    scheme: str = "euler"
    sampler: str = "sobol"
    gridded: bool = False

    def grid(self) -> Grid:
        """As `solve` would lay it around a normal cloud."""
        equation = freeze(self.model(), None)
        clouds = np.random.default_rng(0).normal(size=(SNAPSHOTS + 1, 128, math.prod(equation.traits.state)))
        (interaction,) = equation.interactions
        return interaction.fitted(Grid.around(clouds), clouds, 1.0)

    def plan(self, particles: int) -> Plan:
        levels = 3 if "mlmc" in self.method else 1
        counts = [[particles >> level for level in range(levels)]]
        if self.method in ("picard", "picard-growing", "iterated-mlmc"):
            first = [n // 2 for n in counts[0]] if self.method == "picard-growing" else counts[0]
            counts = [first, *counts]
        return Plan(
            self.method,
            steps=STEPS >> (levels - 1),
            particles=counts,
            scheme=self.scheme,
            sampler=self.sampler,
            grid=self.grid() if self.gridded else None,
        )


def _published(name: str) -> Callable[[], Model]:
    return lambda: PUBLISHED[name].model().replace(horizon=1.0)


def _on_a_circle() -> Model:
    return models.kuramoto().replace(boundary=jaxmc.Periodic(-np.pi, np.pi))


CASES = {
    "Moments": Case(models.kuramoto, 15),
    "second-order": Case(models.kuramoto, 21, scheme="second-order"),
    "random": Case(models.kuramoto, 15, sampler="random"),
    "sorted": Case(models.kuramoto, 17, sampler="sorted"),
    "picard": Case(models.kuramoto, 22, method="picard"),
    "picard-growing": Case(models.kuramoto, 22, method="picard-growing"),
    "iterated-mlmc": Case(models.kuramoto, 132, 8, method="iterated-mlmc"),
    "coupled-mlmc": Case(models.kuramoto, 141, 19, method="coupled-mlmc"),
    "Tail": Case(models.burgers, 25, gridded=True),
    "Kernel-grid": Case(models.aggregation, 21, gridded=True),
    "Kernel-landmarks": Case(models.cucker_smale, 31, gridded=True),
    "Kernel-pairs": Case(models.aggregation, 26),
    "Conditional": Case(models.local_stochastic_volatility, 33, gridded=True),
    "Density": Case(_published("crowd"), 27, gridded=True),
    "Convolution": Case(models.vortex, 48, gridded=True),
    "common-noise": Case(models.systemic_risk, 20),
    "Absorb-Flux": Case(models.contagion, 22),
    "Reset-Flux": Case(_published("integrate_and_fire"), 22),
    "Reflect": Case(_published("half_line"), 19),
    "Periodic": Case(_on_a_circle, 19),
    "Jumps": Case(_published("crashes"), 21),
}


def plain_scan(key: jax.Array, particles: int) -> jax.Array:
    """`kuramoto` as a user would write it: one system, Euler's step and JAX's own normals."""

    def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        drift = jnp.sin(x) * jnp.cos(x).mean() - jnp.cos(x) * jnp.sin(x).mean()
        return x + drift / STEPS + jax.random.normal(key, x.shape) / STEPS**0.5, None

    keys = jax.random.split(key, STEPS)
    with jax.named_scope("steps"):
        return jnp.sqrt(1 + jax.lax.scan(step, jnp.zeros(particles), keys)[0] ** 2).mean()
