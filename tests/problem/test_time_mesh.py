import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._model.coefficients import can_hide_structure, rates, regime
from jaxmc._model.freezing import freeze
from jaxmc._problem.time_mesh import Profile

WIDTH = 2.0**-16
"""A thirtieth of a cell of the first scan."""
PULSES = {
    "window": (lambda t: jnp.float32((t >= 0.3) & (t < 0.3 + WIDTH)), 1),
    "distance": (lambda t: jnp.float32(jnp.abs(t - 0.3) < WIDTH / 2), 1),
    "bump": (lambda t: jnp.exp(-(((t - 0.3) / WIDTH) ** 2)), np.sqrt(np.pi)),
    "periodic": (lambda t: jnp.float32((t + 0.05) % 0.25 < WIDTH), 4),
    "table": (lambda t: jnp.interp(t, 0.3 + WIDTH * jnp.arange(3.0), jnp.array([0.0, 1.0, 0.0])), 1),
    "branch": (lambda t: jax.lax.cond((t > 0.3) & (t < 0.3 + WIDTH), lambda: 1.0, lambda: 0.0), 1),
}


def equation_of(drift):
    return freeze(jaxmc.Model(drift=drift, initial=0.0, horizon=1.0))


def profile_of(function):
    equation, x = equation_of(lambda t, x, m, p: function(t)), jnp.zeros(())
    both = jax.jit(jax.vmap(lambda t: (rates(equation, jnp.ones(1), t, x, []), regime(equation, t, x, []))))

    def padded(times):
        return [np.asarray(part)[: len(times)] for part in both(np.resize(times, 4096))]

    return Profile.scanned(padded, np.linspace(0, 1, 2049))


@pytest.mark.parametrize("name", PULSES)
def test_a_scan_finds_a_pulse_that_falls_between_its_first_times(name):
    pulse, area = PULSES[name]
    profile = profile_of(lambda t: pulse(t) / WIDTH)
    assert np.diff(profile.times) @ profile.values[:-1, 0] == pytest.approx(area, rel=0.02)
    assert profile.unresolved(np.linspace(0, 1, 65), at_random=True).sum() > area / 2


def test_steps_that_end_on_the_jumps_leave_nothing():
    profile = profile_of(lambda t: PULSES["window"][0](t) / WIDTH)
    first = profile.break_point(0.0, 1.0)
    ends = np.array([0, profile.break_point(0.0, first), first, 1])
    assert ends[1:3] == pytest.approx([0.3, 0.3 + WIDTH], abs=1e-7)
    assert profile.unresolved(ends, at_random=False).sum() < 1e-9
    assert 0 < profile.rounding < 0.01


def test_a_smooth_forcing_is_resolved_by_even_steps():
    profile = profile_of(lambda t: jnp.sin(6 * t))
    assert profile.unresolved(np.linspace(0, 1, 9), at_random=True).sum() == 0
    assert profile.rounding == 0


def test_only_a_polynomial_is_spared_the_checks():
    assert not can_hide_structure(equation_of(lambda t, x, m, p: t * x - x**3 / 2))
    for drift in (jnp.sin, jnp.sign, lambda x: 1 / (1 + x**2), lambda x: jnp.float32(x > 0)):
        assert can_hide_structure(equation_of(lambda t, x, m, p, drift=drift: drift(x)))
