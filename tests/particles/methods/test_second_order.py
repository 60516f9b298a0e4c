"""The second-order scheme, against equations whose moments obey an ODE."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from experiments.references import evolve
from jaxmc import Plan
from jaxmc._problem.plan import ITERATED, METHODS, MULTILEVEL
from tests.particles.methods.programs import Traced, assert_mean_is, assert_order, quick_jit

plan_of = functools.partial(Plan, scheme="second-order", sampler="sobol")

PARAMS = {"pull": 1.5, "cubic": 0.0, "constant": 0.5, "law": 0.0, "state": 0.0}
ADDITIVE = jaxmc.Model(
    interaction=jaxmc.Moments(lambda y, p: y),
    drift=lambda t, x, m, p: p["pull"] * (2 * m - x) - t * m**2 / 4 - p["cubic"] * x**3,
    diffusion=lambda t, x, m, p: p["constant"] + p["law"] * m,
    initial=1.0,
    horizon=1.0,
    params=PARAMS,
    observable=lambda x: x**2,
)
GENERAL = ADDITIVE.replace(diffusion=lambda t, x, m, p: p["constant"] + p["law"] * m + p["state"] * x)


def second_moment(pull, cubic, constant, law, state):
    def rate(now):
        t, mean, square = now
        push, sigma = 2 * pull * mean - t * mean**2 / 4, constant + law * mean
        spread = sigma**2 + 2 * sigma * state * mean + state**2 * square
        return np.array([1, push - pull * mean, 2 * (push * mean - pull * square) + spread])

    return evolve(rate, np.array([0.0, 1.0, 1.0]), 1.0)[2]


def by_method(method, steps, particles=2**14):
    levels, iterations = 1 + (method in MULTILEVEL), 10 if method in ITERATED else 1
    table = np.full((iterations, levels), particles)
    table[:-3] >>= method == "picard-growing"
    return plan_of(method, steps=steps // levels, particles=table, tamed=True)


@functools.cache
def additive():
    return Traced(ADDITIVE, plan_of("particles", steps=32, particles=2**15))


@functools.cache
def general(iterated):
    return Traced(GENERAL, by_method("iterated-mlmc" if iterated else "coupled-mlmc", 32))


@pytest.mark.parametrize("noise", [{"constant": 2.0}, {"law": 1.0}], ids=["constant", "of the law"])
def test_the_order_is_two_where_the_noise_does_not_read_the_state(noise):
    plans = (plan_of("particles", steps=steps, particles=2**15) for steps in (4, 16))
    values = (additive().values(plan, params=PARAMS | noise) for plan in plans)
    assert_order(*values, second_moment(**PARAMS | noise), 2)


@pytest.mark.parametrize("method", METHODS)
def test_the_order_is_two_under_each_method_with_taming_and_noise_of_the_state_and_the_law(method):
    params = PARAMS | {"law": 0.3, "state": 0.4}
    run = general(method in ITERATED)
    values = (run.values(by_method(method, steps), params=params) for steps in (4, 16))
    assert_order(*values, second_moment(**params), 2)


def test_the_order_is_two_where_the_noise_alone_moves_the_state():
    # E X² = exp(t), and without Itô's terms the order would be one.
    model = GENERAL.replace(drift=lambda t, x, m, p: 0.0, diffusion=lambda t, x, m, p: x)
    run = Traced(model, plan := plan_of("particles", steps=4, particles=2**18))
    for steps in (1, 4):
        expected = (1 + 1 / steps + 0.5 / steps**2) ** steps
        assert_mean_is(run.values(plan.replace(steps=steps)), expected, sharper_than=(np.e - 1.25**4) / 10)


def test_one_step_has_the_second_moments_of_noises_that_do_not_commute():
    matrices = np.array([[[0.0, 0.8], [0.0, 0.0]], [[0.3, 0.0], [0.9, -0.5]]], np.float32)
    model = jaxmc.Model(
        drift=lambda t, x, m, p: 0.0,
        diffusion=lambda t, x, m, p: (matrices @ x).T,
        initial=np.ones(2),
        horizon=1.0,
        observable=lambda x: jnp.outer(x, x).ravel(),
    )
    plan = plan_of("particles", steps=1, particles=2**17)
    # S = E XXᵀ obeys S′ = LS, so a step of order two gives (1 + L + L²/2) S.
    generator = sum(np.kron(one, one) for one in matrices)
    last = generator @ generator @ np.ones(4) / 2
    values = Traced(model, plan).values(plan)
    assert_mean_is(values, 1 + generator.sum(1) + last, sharper_than=np.abs(last).max() / 10)


@pytest.mark.parametrize("method", METHODS)
def test_taming_brings_a_far_start_home(method):
    # x′ = -x³ from 30: a plain step of 1/32 would overshoot 27-fold.
    params, run = dict.fromkeys(PARAMS, 0.0) | {"cubic": 1.0}, general(method in ITERATED)
    outcome = run(by_method(method, 32, 256), 0, params=params, initial=30.0)
    assert outcome.finite
    assert (np.diff(outcome.path.mass[:33:2, 0]) < 0).all()
    assert outcome.path.mass[32, 0] < 1


@pytest.mark.parametrize("method", ["particles", "picard"])
def test_the_gradient_matches_differences_on_shared_noise(method):
    params, step = PARAMS | {"cubic": 0.05, "law": 0.3, "state": 0.4}, 1e-6
    plan = plan_of(method, steps=4, particles=128, iterations=1 + (method in ITERATED), tamed=True)

    def value(params):
        return jaxmc.simulate(GENERAL.replace(params=params), None, plan, 0).value

    # In float64 the differences can be short enough to pass between the kinks that taming makes.
    with jax.enable_x64(True):
        both = quick_jit(jax.value_and_grad(value))
        for name, slope in both(params)[1].items():
            below, above = (both(params | {name: params[name] + h})[0] for h in (-step, step))
            chex.assert_trees_all_close(slope, (above - below) / (2 * step), rtol=step)
