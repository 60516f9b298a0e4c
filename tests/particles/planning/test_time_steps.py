"""Structure that falls between the steps of every coarse run."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from experiments.cases import HIDDEN
from tests.truth import assert_true


def dosed(width, **changes):
    def drift(t, x, m, p):
        return jnp.where((t > 3) & (t < 3 + p), 1 / p, 0.0)

    return jaxmc.Model(drift=drift, diffusion=0.1, initial=0.0, horizon=10.0, params=width).replace(**changes)


def test_a_pulse_takes_few_steps_and_its_plan_can_be_simulated_saved_and_resized(tmp_path):
    model = dosed(0.003)
    solution = jaxmc.solve(model, lambda x: x > 0.8, tol=5e-3, key=0)
    assert_true(solution, special.ndtr(0.2 / np.sqrt(0.1)))
    assert solution.plan.steps <= 64
    assert solution.times[solution.path.argmax()] == pytest.approx(3.003, abs=1e-3)
    solution.save(tmp_path / "saved.json")
    assert jaxmc.load(tmp_path / "saved.json").plan == solution.plan
    run = jaxmc.simulate(model.replace(diffusion=None), None, solution.plan.replace(steps=40), 0)
    assert run.value == pytest.approx(1, abs=1e-3)
    assert np.diff(run.times).min() < 1e-3


def test_a_pulse_that_float32_cannot_place_has_no_error_bar(tmp_path):
    with pytest.warns(jaxmc.ConvergenceWarning, match="float32"):
        solution = jaxmc.solve(dosed(1e-6), lambda x: x > 0.8, tol=5e-3, key=0)
    solution.save(tmp_path / "saved.json")
    assert jaxmc.load(tmp_path / "saved.json").error == solution.error == np.inf


def test_the_second_order_step_keeps_the_variance_of_a_noise_that_flickers():
    model = dosed(1.0, drift=lambda t, x, m, p: 0.0, diffusion=lambda t, x, m, p: 1 + jnp.sin(1000 * t))
    plan = jaxmc.Plan("particles", steps=4, particles=2**14, scheme="second-order", jitter=True)
    # A sum of four products has a kurtosis below 4.
    assert jaxmc.simulate(model, jnp.square, plan, 0).value == pytest.approx(15, rel=4 * np.sqrt(3 / 2**14))


@pytest.mark.parametrize("scheme", ["euler", "second-order"])
def test_a_compensated_run_keeps_increments_below_the_rounding(scheme):
    model = jaxmc.Model(drift=lambda t, x, m, p: 0.4, initial=1e4, horizon=1.0)
    plan = jaxmc.Plan("particles", steps=1024, particles=1, scheme=scheme, compensated=True)
    assert jaxmc.simulate(model, lambda x: x - 1e4, plan, 0).value == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize("knots", [(0, 2), (0.1, 1), (0, 0.5, 0.5, 1), 1.0, ()])
def test_knots_must_rise_from_0_to_1(knots):
    with pytest.raises(jaxmc.ModelError, match="rise from 0 to 1"):
        jaxmc.Plan("particles", steps=4, particles=4, knots=knots)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["earnings_table", "dose_on_a_clock", "burst", "phase"])
def test_a_case_on_which_coarse_runs_agree(name):
    assert_true(HIDDEN[name].solve(0), HIDDEN[name].answer)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["particles", "iterated-mlmc"])
def test_a_pulse_with_times_a_law_and_a_mean_field(method):
    model = dosed(0.003, interaction=jaxmc.Moments(lambda y, p: y))
    solution = jaxmc.solve(model, tol=1e-2, key=0, times=[1, 3.0015, 7], method=method)
    assert (np.abs(solution.path - [0, 0.5, 1]) <= 5 * solution.path_error).all()
    assert solution.mean_field(np.array([2.9, 3.1]), 0.0) == pytest.approx([0, 1], abs=1e-2)
    if method == "particles":
        law = jaxmc.solve_law(model, tol=1e-2, key=0)
        assert law.cdf(1.0) == pytest.approx(0.5, abs=5 * law.error)


def zero(t, x, m, p):
    return 0 * x


def leaving(state, rate, to):
    return jaxmc.Jumps(lambda t, x, m, p: jnp.where(x == state, rate, 0.0), to - state)


BETWEEN_STEPS = {
    "a period that only m reads": (
        {
            "interaction": jaxmc.Moments(lambda y, p: jnp.cos(2 * jnp.pi * y[1])),
            "drift": lambda t, x, m, p: [m, 1.0],
            "diffusion": [0.1, 0.01],
            "initial": [0.0, 0.0],
            "horizon": 32.0,
        },
        lambda x: x[0],
        np.real(np.expm1(32 * (rate := 2j * np.pi - 2e-4 * np.pi**2)) / rate),
    ),
    "a brief state with two exits": (
        {"drift": zero, "jumps": (leaving(0, 0.5, 1), leaving(1, 60.0, 2), leaving(1, 20.0, 3))},
        lambda x: x == 2,
        0.75 * (1 - (80 * np.exp(-0.5) - 0.5 * np.exp(-80)) / 79.5),
    ),
    "a pulse that few particles feel": (
        {
            "drift": lambda t, x, m, p: jnp.where((t > 0.3) & (t < 0.3001) & (x > 0.995), 1e4, 0.0),
            "initial": jaxmc.Uniform(),
        },
        lambda x: jnp.minimum(x, 2.0),
        0.505,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BETWEEN_STEPS)
def test_what_happens_between_steps(name):
    fields, observable, truth = BETWEEN_STEPS[name]
    model = jaxmc.Model(**{"initial": 0.0, "horizon": 1.0} | fields)
    assert_true(jaxmc.solve(model, observable, tol=1e-2, key=0), truth)


@pytest.mark.slow
def test_a_thin_barrier_is_not_stepped_over_with_confidence():
    """A potential of height 6 and width 0.002, which lets 0.2% through."""

    def force(t, x, m, p):
        return 12 * x / 0.002**2 * jnp.exp(-((x / 0.002) ** 2))

    model = jaxmc.Model(drift=force, diffusion=1.0, initial=-0.5, horizon=1.0)
    with pytest.warns(jaxmc.ConvergenceWarning, match="change within a step"):
        assert jaxmc.solve(model, lambda x: x > 0, tol=1e-2, key=0, max_cost=1e8).error == np.inf


def test_common_noise_that_flickers_moves_all_particles_alike():
    model = dosed(1.0, drift=zero, diffusion=None, common_diffusion=lambda t, x, m, p: 1 + jnp.sin(1000 * t))
    plan = jaxmc.Plan("particles", steps=4, particles=256, jitter=True)
    mean, square = jaxmc.simulate(model, lambda x: jnp.array([x, x**2]), plan, 0).value.tolist()
    assert square == pytest.approx(mean**2, rel=1e-4)


@pytest.mark.slow
def test_a_mean_that_no_sample_could_hold_has_no_error_bar():
    model = dosed(1.0, drift=lambda t, x, m, p: -5.0, diffusion=10**0.5)
    with pytest.warns(jaxmc.ConvergenceWarning, match="very few particles"):
        assert jaxmc.solve(model, jnp.exp, tol=0.05, key=0, max_cost=1e6).error == np.inf
