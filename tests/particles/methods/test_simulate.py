import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Model, ModelError, Plan, SolveError, simulate
from jaxmc._particles.methods.simulate import run_plan
from tests.particles.methods.programs import quick_jit, run_fixed
from tests.particles.methods.transcription import GRID

PLAN = Plan("particles", steps=4, particles=4096)


def drift(t, x, m, p):
    return p["rates"][0] * x + jnp.sum(p["rates"] * m) + p["forcing"] * t + p["push"]


def linear(rates=(-1.0, 0.5), forcing=0.0, push=0.0, noise=0.5, **changes):
    params = {"rates": list(rates), "forcing": forcing, "push": push, "noise": noise}
    return LINEAR.replace(params=params, **changes)


LINEAR = Model(
    interaction=jaxmc.Moments(lambda y, p: y),
    drift=drift,
    diffusion=lambda t, x, m, p: p["noise"],
    initial=1.0,
    horizon=1.0,
)


def run_quickly(model, observable, plan):
    return quick_jit(lambda key: simulate(model, observable, plan, key))(jax.random.key(0))


@functools.cache
def first_run():
    return simulate(linear(), None, PLAN, jax.random.key(0))


def test_new_parameters_and_keys_compile_nothing_new():
    first, programs = first_run(), run_plan._cache_size()
    other_key = simulate(linear(), None, PLAN, jax.random.key(1))
    other_model = simulate(linear(noise=0.3, horizon=2.0, initial=0.5), None, PLAN.replace(), 0)
    assert run_plan._cache_size() == programs > 0
    assert len({float(run.value) for run in (first, other_key, other_model)}) == 3


@pytest.mark.parametrize("key", [lambda: 0, lambda: np.int64(0), lambda: jax.random.PRNGKey(0)])
def test_seeds_and_old_style_keys_give_the_same_run(key):
    chex.assert_trees_all_equal(simulate(linear(), None, PLAN, key()), first_run())


@pytest.mark.parametrize(
    "model",
    [
        linear(forcing=0, push=0, initial=1, horizon=1),
        linear(noise=np.float64(0.5), initial=np.array(1), horizon=np.int64(1)),
        LINEAR.replace(params=linear().params | {"rates": np.array([-1.0, 0.5])}),
    ],
)
def test_integers_lists_and_numpy_arrays_give_the_same_run(model):
    first, programs = first_run(), run_plan._cache_size()
    chex.assert_trees_all_equal(simulate(model, None, PLAN, 0), first)
    assert run_plan._cache_size() == programs


@pytest.mark.parametrize("horizon", [0.1, 7.3])
def test_the_last_step_ends_exactly_at_the_horizon(horizon):
    run = simulate(linear((0, 0), push=1, noise=0, initial=0, horizon=horizon), None, PLAN, 0)
    assert run.times[-1] == np.float32(horizon)
    chex.assert_trees_all_close(run.times, run.path, np.linspace(0, horizon, 5), rtol=2e-6)


def test_under_jit_and_vmap_each_run_is_the_plain_one_and_a_failure_is_nan():
    models = [linear(), linear((-2, 1), push=1), linear((1e30, 0.0))]
    batch = jax.tree.map(lambda *leaves: np.array(leaves, float), *models)
    keys = np.array([[0, 0], [0, 1], [0, 2]], np.uint32)
    runs = quick_jit(jax.vmap(lambda model, key: simulate(model, None, PLAN, key)))(batch, keys)
    plain = np.array([simulate(models[seed], None, PLAN, seed).path for seed in (0, 1)])
    chex.assert_trees_all_close(np.asarray(runs.path)[:2], plain, rtol=1e-5)
    assert runs.finite.tolist() == [True, True, False]
    assert np.isnan(runs.value).tolist() == [False, False, True]


def test_an_exported_run_is_the_plain_one():
    def run(key):
        return simulate(linear(), None, PLAN, key)

    key = jax.random.key(0)
    exported = jax.export.export(jax.jit(run), platforms=["cpu", "cuda", "tpu"])(key)
    chex.assert_trees_all_close(quick_jit(exported.call)(key), first_run(), rtol=1e-5)


def test_a_run_that_explodes_says_what_to_change():
    with pytest.raises(SolveError, match=r"4 steps did not stay finite.*tamed=True"):
        simulate(linear((1e30, 0.0)), None, PLAN, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jaxmc.models.kuramoto, None, PLAN, 0), "Call it to make the model"),
        ((linear(), None, "particles", 0), r"plan must be a Plan, such as Plan\("),
        ((linear(), None, PLAN, None), r"key must be one JAX key, such as jax.random.key\(0\)"),
        ((linear(), "mean", PLAN, 0), r"observable must be a function of \(x\)"),
        ((linear(), [1.0], PLAN, 0), r"observable must be a function of \(x\)"),
        (
            (jaxmc.models.geometric(dimension=10**5), None, PLAN.replace(particles=10**9), 0),
            r"needs about \S+ GB of memory.*fewer particles",
        ),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        simulate(*arguments)


@pytest.mark.parametrize(
    ("sigma", "covariance"),
    [([0.0, 1.0, 2.0], np.diag([1, 1, 4])), ([[0.0], [1.0], [2.0]], [[1, 0, 0], [0, 1, 2], [0, 2, 4]])],
    ids=["a vector is independent noise", "a column is shared noise"],
)
def test_noise_has_its_covariance_and_is_independent_of_a_random_parameter(sigma, covariance):
    model = Model(
        drift=lambda t, x, m, p: 0.0,
        diffusion=lambda t, x, m, p: sigma,
        initial=lambda key, p: [jax.random.normal(key), 0.0, 0.0],
        horizon=1.0,
    )
    run = run_quickly(model, lambda x: jnp.outer(x, x), PLAN)
    variances = np.outer(np.diag(covariance), np.diag(covariance)) + np.square(covariance)
    scores = (np.asarray(run.value) - covariance) / np.sqrt(variances / 4096)
    chex.assert_trees_all_close(scores, np.zeros((3, 3)), atol=4)


def test_a_sine_kernel_agrees_with_its_moments_form():
    model = Model(
        interaction={
            "pairs": jaxmc.Kernel(lambda x, y, p: jnp.sin(x[0] - y[0])),
            "moments": jaxmc.Moments(lambda y, p: [jnp.cos(y[1]), jnp.sin(y[1])]),
        },
        drift=lambda t, x, m, p: [
            m["pairs"],
            jnp.sin(x[1]) * m["moments"][0] - jnp.cos(x[1]) * m["moments"][1],
        ],
        diffusion=lambda t, x, m, p: [[1.0], [1.0]],
        initial=[0.0, 0.0],
        horizon=1.0,
    )
    final = run_fixed(model, PLAN.replace(particles=200), 0).sample.states[:, :200].T
    chex.assert_trees_all_close(final[:, 0], final[:, 1], rtol=0, atol=1e-5)
    assert final.std() > 1


def test_sobol_points_and_jitter_are_unbiased_and_the_same_in_any_block():
    # X_1 = X_0 + ∫ t dt + W_1 / 2. Read at the start of each step, the integral would be 3/8.
    model = linear((0, 0), forcing=1, initial=jaxmc.Normal(0, 1))
    plan = PLAN.replace(sampler="sobol", jitter=True)
    small, large = (run_fixed(model, plan, 0, block).path.mass[:, 0] for block in (128, 1536))
    chex.assert_trees_all_close(small, large, rtol=0, atol=1e-6)
    pseudo_random_error = np.sqrt(1.25 / 4096)
    chex.assert_trees_all_close(small[-1], 0.5, rtol=0, atol=pseudo_random_error / 10)


def test_burgers_on_a_grid_follows_the_direct_sum():
    model, plan = jaxmc.models.burgers(), PLAN.replace(particles=512)
    direct, on_grid = (run_fixed(model, plan.replace(grid=grid), 0).sample.states for grid in (None, GRID))
    # A cell is 0.008 wide and the density reaches 3, so the grid blurs 0.025 of the ranks at most.
    chex.assert_trees_all_close(on_grid, direct, rtol=0, atol=0.025 / 2)


def test_the_sweep_keeps_float32_accurate_over_many_blocks():
    model = linear((0, 0), noise=0, initial=np.sqrt(2))
    outcome = run_fixed(model, Plan("particles", steps=1, particles=2**20), 0, block=128)
    chex.assert_trees_all_close(outcome.path.mass[-1, 0], np.sqrt(2), rtol=2e-6)


def test_the_first_iteration_feels_the_models_guess():
    model = linear((0, 1), noise=0, initial=0, horizon=2, guess=lambda key, t, p: t)
    run = run_quickly(model, None, Plan("picard", steps=4, particles=1))
    chex.assert_trees_all_close(run.path, np.array([0, 0, 0.25, 0.75, 1.5]), atol=1e-6)


def test_extrapolation_removes_a_bias_of_first_order():
    # Euler's sum for ∫ t dt is t²/2 - t h/2, so one extrapolation is exact where both runs have a value.
    model = linear((0, 0), forcing=1, noise=0, initial=0)
    run = run_quickly(model, None, Plan("particles", steps=4, particles=1, extrapolation=1))
    chex.assert_trees_all_close(run.path[::2], run.times[::2] ** 2 / 2, atol=1e-6)
    chex.assert_trees_all_close(run.iteration_values, np.array([0.375]), atol=1e-6)
