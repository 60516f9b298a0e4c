"""Walls, against closed forms. With constant coefficients one flat wall has no bias at all."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc
from experiments.cases import CASES
from jaxmc import Absorb, Periodic, Reflect, Reset
from tests.model.events.shared import FED_BACK, SCALAR, touched, traced
from tests.particles.methods.programs import assert_mean_is, assert_order

STRIP = FED_BACK.replace(
    boundary=Absorb(0.0, np.inf),
    observable=lambda x: jnp.array([x == 0, x == 0.5, x == 1, x < 0, x], float),
)
AT_ZERO, AT_HALF, AT_ONE, BELOW_ZERO, MEAN = range(5)

absorbed = traced(STRIP)
reflected = traced(SCALAR.replace(boundary=Reflect(0.0, np.inf), observable=lambda x: jnp.stack([x, x**2])))
reset = traced(FED_BACK.replace(boundary=Reset(2.0, 1.0)))

GEOMETRIC = {"growth": -1.0, "volatility": 1.0}
LOG_DRIFT = -1.5


def reflected_tail(level, start, drift):
    """P(X₁ > level) for Brownian motion with a drift, reflected at 0."""
    mirrored = np.exp(2 * drift * level + stats.norm.logcdf(-level - start - drift))
    return stats.norm.cdf(start + drift - level) + mirrored


@pytest.mark.parametrize("steps", [1, 8])
def test_absorption_is_in_continuous_time_and_exactly_on_the_wall(steps):
    values = absorbed(steps, noise=1.0, push=0.5)
    assert_mean_is(values[:, AT_ZERO], touched(1.0, 0.5), sharper_than=2e-3)
    assert not values[:, BELOW_ZERO].any()


def test_absorption_has_order_one_where_the_noise_depends_on_the_state():
    values = (absorbed(k, 2**17, boundary=Absorb(0.5, np.inf), **GEOMETRIC)[:, AT_HALF] for k in (16, 64))
    assert_order(*values, touched(np.log(2), LOG_DRIFT), 1)


def test_feedback_through_the_flux_keeps_order_one():
    values = (absorbed(k, 2**17, noise=1.0, spread=0.5, feedback=-0.5)[:, AT_ZERO] for k in (8, 32))
    assert_order(*values, CASES["contagion"].answer, 1)


def test_a_step_that_can_reach_both_absorbing_walls_shares_the_mass_between_them():
    # A step's noise is a third of the strip's width. The state is a martingale, so its mean stays.
    strip = {"boundary": Absorb(0.0, 1.0), "noise": 1.0, "horizon": 0.2}
    survivors = 1 - absorbed(2, start=0.5, **strip)[:, [AT_ZERO, AT_ONE]].sum(1)
    assert_mean_is(survivors, CASES["strip"].answer, sharper_than=2e-3)
    assert_mean_is(absorbed(2, start=0.2, **strip)[:, MEAN], 0.2, sharper_than=2e-3)


def test_a_step_far_wider_than_the_strip_leaves_every_particle_on_a_wall():
    values = absorbed(1, 4096, boundary=Absorb(0.0, 1.0), start=0.5, noise=1e4)
    chex.assert_trees_all_close(values[:, AT_ZERO] + values[:, AT_ONE], np.ones(len(values)), atol=1e-3)


def test_without_noise_a_wall_absorbs_just_those_that_reach_it():
    values = absorbed(4, spread=1.0, push=-0.5)
    assert_mean_is(values[:, [AT_ZERO, MEAN]], np.array([0.25, 1.5**2 / 4]), sharper_than=1e-3)


def test_the_second_order_scheme_keeps_order_one_at_a_wall():
    run = traced(STRIP, scheme="second-order")
    values = (run(k, 2**17, noise=1.0, spread=0.5, feedback=-0.5)[:, AT_ZERO] for k in (2, 8))
    assert_order(*values, CASES["contagion"].answer, 1)


@pytest.mark.parametrize("steps", [1, 8])
def test_reflection_is_in_continuous_time(steps):
    mean = integrate.quad(reflected_tail, 0, 20, (0.3, -1.0))[0]
    assert_mean_is(reflected(steps, start=0.3, push=-1.0, noise=1.0)[:, 0], mean, sharper_than=4e-3)


def test_reflection_has_order_one_where_the_noise_depends_on_the_state():
    mean = 0.5 + 0.5 * integrate.quad(lambda y: np.exp(y) * reflected_tail(y, np.log(2), LOG_DRIFT), 0, 30)[0]
    values = (reflected(k, 2**17, boundary=Reflect(0.5, np.inf), **GEOMETRIC)[:, 0] for k in (4, 16))
    assert_order(*values, mean, 1)


def test_a_step_that_can_reach_both_reflecting_walls_spreads_the_law_evenly():
    values = reflected(16, boundary=Reflect(0.0, 1.0), start=0.1, noise=1.0, horizon=2.0)
    assert_mean_is(values, np.array([1 / 2, 1 / 3]), sharper_than=4e-3)


def test_without_noise_a_reflecting_wall_holds_what_is_pushed_against_it():
    assert_mean_is(reflected(4, spread=1.0, push=-0.5)[:, 0], 1.5**2 / 4, sharper_than=1e-3)


def test_a_reset_keeps_the_motion_after_the_touch():
    # The k-th reset comes when the free path first climbs by k.
    resets = touched(np.arange(1.0, 12), -1.5).sum()
    assert_mean_is(reset(16, push=1.5, noise=1.0), 2.5 - resets, sharper_than=4e-3)


def test_without_noise_resets_make_a_sawtooth():
    assert_mean_is(reset(7, 128, push=3.25), 1.25, sharper_than=1e-5)


def test_the_speed_at_the_threshold_is_not_carried_past_the_reset():
    # The drift 1e9 (x - 1) takes no time to reach 2, and is 0 at the reset.
    assert_mean_is(reset(1, 128, start=1.5, push=-1e9, growth=1e9), 1.0, sharper_than=1e-5)


def test_a_reset_has_order_one_where_the_noise_depends_on_the_state():
    # In logarithms, the state is a Brownian motion that drops by log 2 at each reset. By T = 2 its law has
    # settled, with a density in proportion to the time that one passage spends at each level.
    def time_spent(y, drift=3.0 - 0.5):
        return np.exp(2 * drift * min(y, 0)) - np.exp(2 * drift * (y - np.log(2)))

    mass, mean = (
        integrate.quad(lambda y, k=k: np.exp(k * y) * time_spent(y), -10, np.log(2), points=[0])[0]
        for k in (0, 1)
    )
    values = (reset(k, 2**16, growth=3.0, volatility=1.0, horizon=2.0) for k in (16, 64))
    assert_order(*values, mean / mass, 1)


def test_a_periodic_component_wraps_however_far_it_goes():
    def observable(x):
        return jnp.stack([jnp.cos(jnp.pi * x), jnp.sin(jnp.pi * x), jnp.abs(x - x.clip(1, 3))])

    values = traced(SCALAR.replace(boundary=Periodic(1.0, 3.0), observable=observable))(
        2, start=-4.0, push=10.25, noise=0.3
    )
    wave = np.exp(1j * np.pi * 6.25 - (0.3 * np.pi) ** 2 / 2)
    assert_mean_is(values, np.array([wave.real, wave.imag, 0]), sharper_than=1e-3)


def in_the_plane(boundary, observable):
    model = jaxmc.Model(
        drift=lambda t, x, m, p: p["push"],
        diffusion=lambda t, x, m, p: p["factor"],
        boundary=boundary,
        initial=np.ones(2),
        horizon=1.0,
        params={"push": np.zeros(2), "factor": np.array([[1.0, 0.0], [0.6, 0.8]])},
        observable=observable,
    )
    return traced(model)


def staying_in_the_quadrant(correlation=0.6):
    """Iyengar's series for a wedge, from (1, 1) until time 1."""
    angle, odd = np.arccos(-correlation), np.arange(1, 60, 2)
    square, order = 2 / (1 + correlation), odd * np.pi / angle
    bessel = special.ive((order + 1) / 2, square / 4) + special.ive((order - 1) / 2, square / 4)
    return np.sqrt(2 * square / np.pi) * np.sum(np.sin(odd * np.pi / 2) / odd * bessel)


def inside_and_cornered(x):
    return jnp.stack([(x > 0).all(), (x == 0).all()])


quadrant = in_the_plane(Absorb(low=0.0), inside_and_cornered)


def test_absorption_has_order_one_under_correlated_noise():
    assert_order(*(quadrant(k, 2**17)[:, 0] for k in (1, 4)), staying_in_the_quadrant(), 1)


def test_a_particle_that_one_wall_has_stopped_is_safe_from_another():
    walls = (Absorb(low=0.0, component=0), Absorb(low=0.0, component=1))
    # The first wall stops every particle in the first step, so the second has only that step to act in.
    cornered = in_the_plane(walls, inside_and_cornered)(16, initial=np.array([0.0, 0.5]))[:, 1]
    assert_mean_is(cornered, touched(0.5, 0.0, sigma=0.25), sharper_than=2e-3)


def test_a_component_with_no_noise_meets_its_wall_beside_one_with_noise():
    still = {"factor": np.array([[1.0, 0.0], [0.0, 0.0]])}
    short, past = (quadrant(4, push=np.array([0.0, push]), **still)[:, 0] for push in (-0.99, -1.01))
    assert_mean_is(short, 1 - touched(1.0, 0.0), sharper_than=2e-3)
    assert not past.any()


def test_a_clock_in_the_state_stops_at_the_touch_and_not_at_the_end_of_the_step():
    times = np.array([0.2, 0.45, 0.9], np.float32)
    run = in_the_plane(Absorb(low=0.0, component=0), lambda x: x[1] - 1 <= times)
    values = run(2, push=np.array([-1.0, 1.0]), factor=np.array([[1.0, 0.0], [0.0, 0.0]]))
    assert_mean_is(values, stats.invgauss(1.0).cdf(times), sharper_than=4e-3)


def test_reflection_has_order_one_under_correlated_noise():
    # Each component is a reflected Brownian motion, with X² - t a martingale. Their product needs finer steps
    # for its reference.
    run = in_the_plane(Reflect(low=0.0), lambda x: jnp.stack([x[0] ** 2, x[1] ** 2, x[0] * x[1]]))
    one, four, many = (run(k, 2**16, initial=np.zeros(2)) for k in (1, 4, 64))
    assert_mean_is(four[:, :2], np.ones(2), sharper_than=1e-2)
    assert_order((one - many)[:, 2], (four - many)[:, 2], 0.0, 1)
