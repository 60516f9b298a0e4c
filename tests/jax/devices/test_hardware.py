import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from experiments.cases import CASES
from jaxmc import ModelError, Plan, models
from jaxmc._jax.devices.hardware import CPU, Hardware
from jaxmc._model.freezing import freeze
from jaxmc._particles.methods.cost import bytes_needed
from jaxmc._particles.methods.simulate import run_plan
from tests.particles.methods.programs import Traced, as_accelerator, quick_jit, run_fixed, seed_of
from tests.truth import assert_true

KEY = np.zeros(2, np.uint32)


def test_the_hardware_is_that_of_the_devices_given():
    assert Hardware.of(jax.devices("cpu")[:1] * 2) == Hardware((jax.devices("cpu")[0],), CPU)
    with pytest.raises(ModelError, match=r"jax\.devices"):
        Hardware.of("gpu")


def test_a_compiler_option_that_xla_does_not_know_is_left_out():
    hardware = Hardware(Hardware.of().devices, CPU._replace(options=(("xla_not_in_this_version", 1),)))
    assert hardware.compile(jax.jit(jnp.negative).lower(1.0))(1.0) == -1


@pytest.mark.parametrize("axes", [(0, 0, None), (None, 0, None), (0, None, None), (0, 0, 0)])
def test_an_accelerators_update_is_the_plain_one_under_vmap_and_grad(axes):
    stacked = (jnp.arange(8.0).reshape(2, 4), -jnp.arange(4.0).reshape(2, 2), jnp.array([1, 2]))
    array, new, start = (one[0] if axis is None else one for one, axis in zip(stacked, axes, strict=True))

    def results(hardware):
        update = jax.vmap(lambda array, new, start: hardware.updated(array, new, [start]), axes)
        return update(array, new, start), jax.grad(lambda *a: (update(*a) ** 2).sum(), (0, 1))(
            array, new, start
        )

    chex.assert_trees_all_equal(
        *(jax.jit(results, static_argnums=0)(one) for one in (as_accelerator(), Hardware.of()))
    )


def test_a_users_own_products_run_at_full_precision():
    matrix = np.array([[1.0, 0.5], [0.0, 1.0]], np.float32)
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: matrix @ y),
        drift=lambda t, x, m, p: jax.jit(jnp.dot)(matrix, m - x),
        diffusion=lambda t, x, m, p: jnp.einsum("ij,j->i", matrix, x),
        initial=lambda key, p: matrix @ jax.random.normal(key, (2,)),
        horizon=1.0,
        observable=lambda x: x @ x,
    )
    traced = run_plan.trace(freeze(model), KEY, Plan("particles", steps=2, particles=128), as_accelerator())
    products = re.findall(r"dot_general.*", traced.lower(lowering_platforms=("cuda", "tpu")).as_text())
    assert len(products) >= 5
    assert all("precision = [HIGHEST, HIGHEST]" in one for one in products)


def test_a_solve_with_replicates_side_by_side_gives_the_cpus_answer():
    options = {"tol": 2e-3, "key": 0, "scheme": "euler", "sampler": "sobol"}
    usual, together = (
        jaxmc.solve(models.contagion(), devices=devices, **options) for devices in (None, as_accelerator())
    )
    assert_true(together, CASES["contagion"].answer)
    assert together.plan == usual.plan
    # Sums are rounded in another order, which can change the fate of a particle.
    chex.assert_trees_all_close(together.path, usual.path, rtol=0, atol=float(usual.error) / 10)


@pytest.mark.parametrize(("sampler", "scheme"), [("sorted", "second-order"), ("random", "euler")])
def test_one_whole_cloud_gives_the_numbers_of_many_blocks(sampler, scheme):
    plan = Plan("particles", steps=3, particles=700, sampler=sampler, scheme=scheme)
    whole = run_fixed(models.polynomial(), plan, 0, hardware=as_accelerator())
    chex.assert_trees_all_close(whole.path, run_fixed(models.polynomial(), plan, 0, 256).path, rtol=1e-5)


@pytest.mark.parametrize("method", ["particles", "picard"])
def test_gradients_of_runs_side_by_side_are_the_cpus(method):
    plan, keys = Plan(method, steps=2, particles=128, sampler="sobol"), np.eye(2, dtype=np.uint32)

    def slope(hardware):
        def value(noise):
            equation = freeze(models.kuramoto(noise=noise))
            return jax.vmap(lambda key: run_plan(equation, key, plan, hardware).value)(keys).sum()

        return quick_jit(jax.grad(value))(1.0)

    chex.assert_trees_all_close(slope(as_accelerator()), slope(Hardware.of()), rtol=1e-5)


def planned(compiled):
    return compiled.memory_analysis().temp_size_in_bytes


def test_ten_million_particles_need_no_more_memory_than_was_checked():
    plan = Plan("particles", steps=1024, particles=10**7, sampler="sobol")
    run = Traced(models.kuramoto(), plan)
    needed = planned(run.program.lower(*run.arguments(plan), seed_of(0)).compile())
    assert needed < bytes_needed(run.layout, run.equation) < 2e9
    fixed = quick_jit(lambda key: jaxmc.simulate(run.model, None, plan, key).value)
    assert planned(fixed.lower(KEY).compile()) < 1e9


def test_a_plan_that_cannot_fit_is_refused_before_it_runs(monkeypatch):
    monkeypatch.setattr(Hardware, "memory", 10**8)
    with pytest.raises(ModelError, match=r"the device has 0\.1 GB"):
        jaxmc.simulate(models.kuramoto(), None, Plan("particles", steps=4, particles=10**7), 0)
