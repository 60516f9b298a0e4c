"""Derivatives through `simulate`. Each compile takes seconds, so one program answers many questions."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._jax.tracing.series import SERIES
from jaxmc._model.interactions.grid import Grid
from tests.particles.methods.programs import assert_mean_is, quick_jit

STEPS, REPLICATES = 4, 32
KEYS = jax.random.split(jax.random.key(0), REPLICATES)

# `linear`, with a parameter in each of the drift, the interaction, the diffusion and the initial law.
POINT = np.array([-1.0, 0.8, 0.5, 1.0], np.float32)
LINEAR = jaxmc.Model(
    interaction=jaxmc.Moments(lambda y, p: p[1] * y),
    drift=lambda t, x, m, p: p[0] * x + m,
    diffusion=lambda t, x, m, p: p[2],
    initial=lambda key, p: p[3] + 0.5 * jax.random.normal(key),
    horizon=1.0,
    params=POINT,
    observable=lambda x: x**2,
)

# Explicit Euler reaches the Picard iteration's fixed point after as many iterations as steps.
PLANS = [
    jaxmc.Plan("particles", steps=STEPS, particles=2048),
    jaxmc.Plan("picard", steps=STEPS, particles=2048, iterations=STEPS),
    jaxmc.Plan("picard-growing", steps=STEPS, particles=[[512], [1024], [1536], [2048]]),
    jaxmc.Plan("iterated-mlmc", steps=STEPS // 2, particles=[2048, 1024], iterations=STEPS),
    jaxmc.Plan("coupled-mlmc", steps=STEPS // 2, particles=[2048, 1024]),
]


def value_of(model, plan):
    return lambda params, key: jaxmc.simulate(model.replace(params=params), None, plan, key).value


def assert_slope_is(samples, expected):
    assert_mean_is(samples, np.asarray(expected), sharper_than=0.1 * np.abs(expected))


def linear_second_moment(p, feedback=lambda mean: mean):
    """E X² of the Euler scheme, whose mean and variance obey closed recursions."""
    mean, variance, h = p[3], 0.25, 1 / STEPS
    for _ in range(STEPS):
        mean += h * (p[0] * mean + p[1] * feedback(mean))
        variance = (1 + h * p[0]) ** 2 * variance + h * p[2] ** 2
    return mean**2 + variance


@functools.cache
def linear_gradients(plan):
    gradient = quick_jit(jax.grad(value_of(LINEAR, plan)))
    return np.stack([gradient(POINT, key) for key in KEYS])


@pytest.mark.parametrize("plan", PLANS, ids=lambda plan: plan.method)
def test_reverse_mode_matches_the_closed_form(plan):
    assert_slope_is(linear_gradients(plan), jax.grad(linear_second_moment)(POINT))


def test_the_closed_form_tells_feedback_through_the_law_from_none():
    frozen = jax.grad(linear_second_moment)(POINT, jax.lax.stop_gradient)
    assert (np.abs(frozen / jax.grad(linear_second_moment)(POINT) - 1)[[0, 1, 3]] > 0.2).all()


# The one-level methods use no loop or operation that these two lack.
@pytest.mark.parametrize("plan", PLANS[3:], ids=lambda plan: plan.method)
def test_forward_mode_under_vmap_equals_reverse_mode(plan):
    def slope(direction, key):
        return jax.jvp(lambda p: value_of(LINEAR, plan)(p, key), (POINT,), (direction,))[1]

    slopes = quick_jit(jax.vmap(slope))(jnp.eye(4), KEYS[:4])
    chex.assert_trees_all_close(slopes, np.diag(linear_gradients(plan)), rtol=1e-4)


def test_the_polynomial_drift_matches_its_moment_equations():
    steps, model = 16, jaxmc.models.polynomial()

    def exact(p):
        def step(_, moments):
            mean, square = moments
            factor, push = 1 + (p["growth"] - square) / steps, mean / steps
            spread = (factor**2 + p["noise"] ** 2 / steps) * square
            return factor * mean + push, spread + 2 * factor * mean * push + push**2

        return jax.lax.fori_loop(0, steps, step, (1.0, 1.0))[0]

    gradient = quick_jit(jax.grad(value_of(model, jaxmc.Plan("particles", steps=steps, particles=2**14))))
    samples = [gradient(model.params, key) for key in KEYS]
    for name, expected in jax.grad(exact)(model.params).items():
        assert_slope_is([sample[name] for sample in samples], expected)


def test_a_grid_kernel_matches_finite_differences_on_shared_noise():
    model, step = jaxmc.models.aggregation(), 0.01
    plan = jaxmc.Plan("particles", steps=STEPS, particles=1024, grid=Grid.around(np.array([[[-2.0], [2.0]]])))
    both = quick_jit(jax.value_and_grad(value_of(model, plan)))
    for name, slope in both(model.params, KEYS[0])[1].items():
        below, above = (
            both(model.params | {name: model.params[name] + h}, KEYS[0])[0] for h in (-step, step)
        )
        # A central difference is off by the order of step².
        chex.assert_trees_all_close(slope, (above - below) / (2 * step), rtol=10 * step**2)


def test_the_vectorised_sine_and_cosine_have_the_right_derivatives():
    x = jnp.linspace(-7, 7, 57)
    slopes = jax.vmap(jax.grad(lambda x: SERIES["sin"](x) + 2 * SERIES["cos"](x)))(x)
    chex.assert_trees_all_close(slopes, jnp.cos(x) - 2 * jnp.sin(x), atol=2e-6)


def test_reverse_mode_keeps_far_fewer_states_than_steps():
    steps, particles = 4096, 1024
    gradient = jax.grad(value_of(LINEAR, jaxmc.Plan("particles", steps=steps, particles=particles)))
    memory = quick_jit(gradient).lower(POINT, KEYS[0]).compile().memory_analysis()
    assert memory.temp_size_in_bytes < steps * particles * 4 / 2
