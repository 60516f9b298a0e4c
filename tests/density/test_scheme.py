"""The chain, the extrapolation and the search for features, each by itself."""

import jax
import numpy as np
import pytest

from jaxmc._density import features, romberg
from jaxmc._density.chain import _tridiagonal, fitted_rates
from jaxmc._density.mesh import deposited
from jaxmc._density.spacing import Landmarks, spaced
from jaxmc._jax.devices.programs import precision


@pytest.fixture(autouse=True)
def _float64():
    with precision(True):
        yield


def test_rates_are_never_negative_and_have_exactly_the_drift():
    drift, diffusivity = (one.ravel() for one in np.meshgrid([-1e6, -1, 0, 1e-3, 2], [0, 1e-9, 0.5, 1e4]))
    below, above = np.full((2, len(drift)), [[0.01], [0.013]])
    down, up = map(np.asarray, jax.jit(fitted_rates)(drift, diffusivity, below, above))
    assert min(down.min(), up.min()) >= 0
    assert np.all(np.abs(up * above - down * below - drift) <= 1e-14 * (up * above + down * below))
    # Exponential fitting adds a variance of at most the upwind scheme's, and of second order if that is less.
    added = up * above**2 + down * below**2 - 2 * diffusivity
    upwind = np.abs(drift) * above
    assert np.all(added >= -1e-11)
    assert np.all(added <= np.minimum(upwind, upwind**2 / (6 * diffusivity + 1e-300)) + 1e-11)


def test_an_endless_step_keeps_the_mass_and_gives_the_stationary_law_to_its_far_tail():
    down, up = np.append(0, np.full(39, 10.0)), np.append(np.ones(39), 0)
    found = np.asarray(jax.jit(_tridiagonal)(1e60 * down, 1e60 * up, np.eye(40)[:, -1:]))[:, 0]
    np.testing.assert_allclose(found, 0.9 * 0.1 ** np.arange(40), rtol=1e-13)


def test_a_deposit_keeps_the_mass_and_the_mean():
    points, nodes = np.sort(np.random.default_rng(0).uniform(0, 9, 50)), np.arange(4.0) ** 2
    masses = deposited(points, np.full(50, 0.02), nodes)
    np.testing.assert_allclose([masses.sum(), masses @ nodes], [1, points.mean()])


@pytest.mark.parametrize(
    ("bias", "most"),
    [
        (lambda h: h**2 + h**4, 1e-4),
        (lambda h: h - h**2, 1e-3),
        (lambda h: h**0.5, 0.3),
        (lambda h: h**2 - 2.9 * h**3, 1e-2),
    ],
)
def test_the_error_of_an_extrapolation_covers_what_is_left(bias, most):
    value, error = romberg.best([np.array([bias(2.0**-level)]) for level in range(2, 7)], 1)
    assert abs(value) <= 1.01 * error < most


def test_changes_that_do_not_shrink_diverge():
    column = [np.array([level, 2.0**-level]) for level in range(4)]
    assert romberg.diverges(column, np.zeros(2)).tolist() == [True, False]


def test_points_include_the_breaks_and_their_spacing_changes_slowly():
    points = spaced(np.array([-1e6, 1.0]), np.ones(1), Landmarks([0.0, 1e-8], [(-5.0, 1e-3)]), 0.3)
    gaps = np.diff(points)
    assert {-1e6, 0.0, 1e-8, 1.0} <= set(points)
    assert gaps[np.searchsorted(points, -5.0)] < 2e-3
    assert np.abs(np.diff(np.log(gaps))).max() < np.log(2)


@np.errstate(invalid="ignore")
def searched(f, regime=np.zeros_like):
    """The landmarks of a function of x, and of which of two sweeps of the axis it is in."""
    nodes, marks = np.linspace(-1.03, 1, 12), Landmarks()

    def sample(windows, x):
        return np.stack([f(x, windows[:, None] // 11), np.ones_like(x), regime(x)], -1)

    windows = features.Windows(
        np.tile(nodes[:-1], 2), np.tile(nodes[1:], 2), np.ones(22), np.roll(range(22), 11)
    )
    features.search(sample, windows, 11, marks)
    return marks


@pytest.mark.parametrize(
    ("f", "place"),
    [
        (lambda x, _: np.sin(x) + (x > 0.3), 0.3),
        (lambda x, _: np.abs(x - 0.3) + 1, 0.3),
        (lambda x, _: np.sqrt(np.maximum(x, 0)), 0.0),
        (lambda x, _: np.sqrt(x), 0.0),
    ],
)
def test_a_jump_a_kink_a_root_and_the_edge_of_a_domain_are_breaks(f, place):
    assert searched(f).breaks == pytest.approx([place], rel=1e-6, abs=0)


def test_a_smooth_function_and_a_jump_that_moves_leave_no_mark():
    assert searched(lambda x, _: np.exp(np.sin(3 * x))) == Landmarks()
    assert searched(lambda x, sweep: 1.0 * (x > 0.1 + 0.5 * sweep)) == Landmarks()


def test_a_pulse_between_the_samples_is_found_by_its_switch():
    def pulse(x, _):
        return 1 + 1e7 * np.exp(-(((x - 0.3) / 1e-7) ** 2))

    assert searched(pulse) == Landmarks()
    (place, size), *_ = searched(pulse, lambda x: 1.0 * (x > 0.3)).details
    assert abs(place - 0.3) < 1e-6
    assert size < 1e-5
