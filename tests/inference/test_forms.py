"""Fits of structured observables and parameters, and through walls and jumps."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import ModelError

pytestmark = pytest.mark.filterwarnings("error::jaxmc.ConvergenceWarning")

TIMES = np.array([0.5, 1.0, 2.0])
STANDARD_ERRORS = stats.t.isf(1e-3 / 2, 15)


def assert_recovers(fit, **truth):
    assert fit.converged
    for name, value in truth.items():
        assert abs(fit.values[name] - value) <= STANDARD_ERRORS * fit.errors[name] < 0.1 * abs(value)


@dataclasses.dataclass(frozen=True)
class Rates:
    level: float
    noise: float
    label: str = "rates"


SHARED = jaxmc.Model(
    drift=lambda t, x, m, p: p.level - m,
    diffusion=lambda t, x, m, p: p.noise,
    common_diffusion=0.1,
    interaction=jaxmc.Moments(lambda x, p: x),
    initial=0.0,
    horizon=math.inf,
    params=Rates(level=2, noise=0.5),
    observable=lambda t, x, m, p: {"wave": jnp.exp(1j * x.astype(complex)), "field": m + t},
)
MEAN = 1 - np.exp(-TIMES)
VARIANCE = TIMES + 0.1**2 * (1 - np.exp(-2 * TIMES)) / 2
DATA = {"field": MEAN + TIMES, "wave": np.exp(1j * MEAN - VARIANCE / 2)}


def shared(data, model=SHARED, **options):
    return jaxmc.calibrate(model, None, TIMES, data, fit=["level", "noise"], key=0, tol=0.02, **options)


def test_a_dict_with_a_complex_entry_keeps_its_structure_under_common_noise():
    fit = shared(DATA)
    assert_recovers(fit, level=1.0, noise=1.0)
    assert fit.params == Rates(**fit.values)
    assert fit.model.horizon == math.inf
    for name, values in DATA.items():
        np.testing.assert_allclose(fit.path[name][np.searchsorted(fit.times, TIMES)], values, atol=0.02)
    assert [axes.get_title() for axes in fit.plot().axes] == ["E wave.real", "E wave.imag", "E field", "loss"]


def test_a_series_of_parameters_and_a_frame_of_data_are_read_by_name():
    model = SHARED.replace(params=pd.Series({"level": 2.0, "noise": 0.5}))
    fit = shared(pd.DataFrame(DATA), model, errors={"wave": 1e-3, "field": [1e-3, 2e-3, 3e-3]})
    assert_recovers(fit, level=1.0, noise=1.0)
    pd.testing.assert_series_equal(fit.params, pd.Series(fit.values))


@pytest.mark.parametrize(
    ("data", "errors", "message"),
    [
        ({"waves": TIMES}, None, "Did you mean 'wave'"),
        ({"wave": TIMES[:2]}, None, r"data wave has shape \(2,\)"),
        ({"field": 1j * TIMES}, None, "real numbers"),
        (TIMES, None, "data must be one"),
        (DATA, {"wave": 0.1}, "must be positive"),
    ],
)
def test_refuses_data_of_another_structure(data, errors, message):
    with pytest.raises(ModelError, match=message):
        shared(data, errors=errors)


def test_recovers_a_drift_from_the_share_absorbed():
    model = jaxmc.Model(
        drift=lambda t, x, m, p: p["drift"],
        diffusion=1.0,
        initial=1.0,
        horizon=1.0,
        params={"drift": -1.0},
        boundary=jaxmc.Absorb(low=0.0),
    )
    # The first passage of a Brownian motion with drift -1/2.
    root = np.sqrt(TIMES)
    lost = special.ndtr((TIMES / 2 - 1) / root) + np.e * special.ndtr((-TIMES / 2 - 1) / root)
    fit = jaxmc.calibrate(model, lambda x: x <= 0, TIMES, lost, fit="drift", key=0, tol=0.02)
    assert_recovers(fit, drift=-0.5)


def test_recovers_a_rate_of_jumps_and_a_drift_through_resets():
    model = jaxmc.Model(
        drift=lambda t, x, m, p: jnp.array([1.0, 0.0]) * p["drift"],
        diffusion=np.array([1.0, 0.0]),
        initial=np.zeros(2),
        horizon=1.0,
        params={"drift": 3.0, "rate": 0.5},
        boundary=jaxmc.Reset(1.0, 0.0, component=0),
        jumps=jaxmc.Jumps(lambda t, x, m, p: p["rate"], lambda key, t, x, m, p: jnp.array([0.0, 1.0])),
    )
    # The first component settles at a mean of 1/2 - 1/(2 drift), and the second counts the jumps.
    fit = jaxmc.calibrate(model, None, [4.0], [[0.25, 4.0]], fit=["drift", "rate"], key=0, tol=0.02)
    assert_recovers(fit, drift=2.0, rate=1.0)
    assert "finite differences" in fit.notes[0]
