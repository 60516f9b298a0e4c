"""The inner loops against bare versions of them, and their memory."""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxmc
from experiments.bench.timing import least_seconds
from experiments.tables import print_header, print_row
from jaxmc._model.freezing import freeze
from jaxmc._particles.design import Job
from jaxmc._particles.engine import ParticleEngine
from jaxmc._particles.running.batch import compile_job
from jaxmc._problem.options import Options
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Tolerance

_PARTICLES, _STEPS, _PAIRS = 2**17, 64, 16384
_PAIRWISE = jaxmc.models.aggregation()


def _bare_scan(model: jaxmc.Model) -> Callable[[], Any]:
    """Draws the noise with the fastest generator and evaluates the coefficients, under a fixed m."""

    def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        b, sigma = (f(0.0, x, jnp.array([0.6, 0.8]), model.params) for f in (model.drift, model.diffusion))
        return x + b / _STEPS + sigma * _STEPS**-0.5 * jax.random.normal(key, x.shape), None

    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), _STEPS)
    scan = jax.jit(lambda x, keys: jax.lax.scan(step, x, keys)[0])
    return functools.partial(scan, jnp.full(_PARTICLES, model.initial), keys)


def _on_every_core(run: Callable[[], Any]) -> tuple[Callable[[], Any], int]:
    """`solve` keeps each core busy with a replicate of its own, where XLA spreads a bare loop over them."""
    count = os.cpu_count() if jax.default_backend() == "cpu" else 1
    pool = concurrent.futures.ThreadPoolExecutor(count)
    return lambda: list(pool.map(lambda _: jax.block_until_ready(run()), range(count))), count


def _steps() -> None:
    print_header("A particle step of `simulate`, in ns.", "Model", "Sampler", "jaxmc", "Bare scan", "Ratio")
    for name in ("kuramoto", "polynomial"):
        model = getattr(jaxmc.models, name)()
        for sampler in ("sobol", "random"):
            plan = jaxmc.Plan("particles", steps=_STEPS, particles=_PARTICLES, sampler=sampler)
            together, copies = _on_every_core(lambda m=model, p=plan: jaxmc.simulate(m, None, p, 0).value)
            ours, bare = least_seconds(together, _bare_scan(model))
            ours, bare = (
                ours * 1e9 / (copies * _PARTICLES * _STEPS),
                bare * 1e9 / (_PARTICLES * _STEPS),
            )
            print_row(f"`{name}`", sampler, f"{ours:.1f}", f"{bare:.1f}", f"{ours / bare:.2f}")


def _plain_sum(cloud: jax.Array) -> jax.Array:
    kernel = _PAIRWISE.interaction.k
    return jax.vmap(lambda x: kernel(x, cloud, _PAIRWISE.params).mean())(cloud)


def _megabytes(model: jaxmc.Model, plan: jaxmc.Plan) -> str:
    program = jax.jit(lambda model: jaxmc.simulate(model, None, plan, 0).value).lower(model).compile()
    return f"{program.memory_analysis().temp_size_in_bytes / 1e6:.2f}"


def _exchange() -> None:
    equation = freeze(jaxmc.models.kuramoto(), None)
    problem = ParticleEngine(Options(), 0, None).posed(
        Problem.of(equation, Tolerance.of(1e-3, None, equation.traits.answer))
    )
    batch = compile_job(problem, Job(jaxmc.Plan("particles", steps=8, particles=1024), 1.0))(0, 1)
    print_header("Bytes that a device sends in a round, for a scalar model.", "For each replicate", "More")
    print_row(*(sum(leaf.nbytes for leaf in jax.tree.leaves(part)) for part in batch))


def main() -> None:
    _steps()
    cloud = jax.random.normal(jax.random.key(0), (_PAIRS,))
    plan = jaxmc.Plan("particles", steps=4, particles=_PAIRS)
    together, copies = _on_every_core(lambda: jaxmc.simulate(_PAIRWISE, None, plan, 0).value)
    tiled, plain = least_seconds(together, functools.partial(jax.jit(_plain_sum), cloud))
    tiled /= copies * plan.steps
    print_header(
        f"The direct sum of `aggregation`'s kernel, in ns per pair, N = {_PAIRS}.",
        "jaxmc",
        "Plain vmap",
        "Speed",
    )
    print_row(f"{tiled * 1e9 / _PAIRS**2:.2f}", f"{plain * 1e9 / _PAIRS**2:.2f}", f"{plain / tiled:.2f}×")

    print_header("Working memory of `simulate`, as XLA plans it.", "Run", "MB")
    plan = jaxmc.Plan("particles", steps=4, particles=10**5)
    print_row("direct sum over 10^5 × 10^5 pairs", _megabytes(jaxmc.models.aggregation(), plan))
    for power in (6, 7):
        plan = jaxmc.Plan("iterated-mlmc", steps=8, particles=[10**power, 10**power // 4], iterations=4)
        print_row(
            f"`iterated-mlmc` with `Moments`, 10^{power} particles", _megabytes(jaxmc.models.kuramoto(), plan)
        )
    _exchange()
