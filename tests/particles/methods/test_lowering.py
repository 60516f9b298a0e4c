"""What the programs look like. Nothing here is run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Plan, models, simulate
from jaxmc._model.freezing import freeze
from jaxmc._particles.methods.simulate import run_plan
from tests.particles.methods.programs import as_accelerator, quick_jit
from tests.particles.methods.transcription import GRID, MODEL, DirectTail

KEY = np.zeros(2, np.uint32)


class DirectKernel(jaxmc.Kernel):
    grid_cells = DirectTail.grid_cells


def as_function(model, plan):
    return lambda key: simulate(model, lambda x: jnp.sum(x), plan, key)


def working_memory(model, plan):
    return quick_jit(as_function(model, plan)).lower(KEY).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize(
    "plan",
    [
        Plan("iterated-mlmc", steps=2, particles=[512, 128], iterations=2, relaxation=0.5),
        Plan("coupled-mlmc", steps=2, particles=[512, 128], sampler="sobol"),
        Plan("picard", steps=2, particles=512, iterations=2, sampler="sobol", scheme="second-order"),
        Plan("picard-growing", steps=2, particles=[[128], [512]], jitter=True),
        Plan("particles", steps=2, particles=512, tamed=True),
    ],
    ids=lambda plan: plan.method,
)
def test_every_interaction_lowers_for_accelerators(plan):
    others = {"direct kernel": DirectKernel(lambda x, y, p: jnp.cos(x - y)), "grid tail": jaxmc.Tail()}
    model = MODEL.replace(
        interaction=MODEL.interaction | others,
        diffusion=lambda t, x, m, p: jnp.full((1, 5), m["direct kernel"] + m["grid tail"]),
    )
    traced = run_plan.trace(freeze(model, None), KEY, plan.replace(grid=GRID), as_accelerator())
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert not re.search(r"f64|callback|infeed|outfeed|stablehlo\.(send|recv)", text)
    contractions = [line for line in text.splitlines() if "dot_general" in line]
    assert contractions
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in contractions)


@pytest.mark.parametrize("method", ["particles", "picard"])
def test_the_program_does_not_grow_with_the_steps(method):
    def lines(steps):
        function = as_function(models.polynomial(), Plan(method, steps=steps, particles=128))
        return str(jax.make_jaxpr(function)(KEY)).count(" = ")

    assert lines(2**16) <= lines(2**6)


def test_the_direct_sum_holds_no_array_of_pairs():
    assert working_memory(models.aggregation(), Plan("particles", steps=2, particles=10**5)) < 1e9


def test_the_memory_of_iterated_mlmc_does_not_grow_with_the_particles():
    few, many = (
        working_memory(models.polynomial(), Plan("iterated-mlmc", steps=1, particles=[n, n], iterations=2))
        for n in (2**17, 10 * 2**17)
    )
    assert many <= 1.1 * few


def test_diagonal_noise_needs_memory_linear_in_the_dimension():
    plan = Plan("particles", steps=2, particles=256)
    small, large = (working_memory(models.geometric(dimension=d), plan) for d in (100, 1000))
    assert large <= 11 * small
