import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc
from experiments.cases import CASES
from jaxmc import Absorb, Density, ModelError, Normal, Periodic, Reflect
from tests.model.interactions.shared import assert_covered, assert_solved, fields, frozen, lattice, normal
from tests.truth import assert_true

LINE = np.linspace(-3, 3, 41)
STRIP, IN_STRIP = lattice(2**14, 0, 2), np.linspace(0, 2, 41)


@pytest.mark.parametrize(("centre", "scale"), [(0, 1), (0, 1e-6), (1e7, 1e6)])
def test_it_is_the_normal_density_in_any_units(centre, scale):
    states, masses = normal(2**14)
    found = fields(Density(), centre + scale * states, masses, centre + scale * LINE)
    assert_covered(scale * np.array(found), stats.norm.pdf(LINE), sharper_than=0.01)


def test_a_component_has_its_marginal_density():
    states, masses = normal(2**14)
    found = fields(Density(1), np.stack([states**2, states], 1), masses, np.outer(LINE, [0, 1]))
    assert_covered(found, stats.norm.pdf(LINE), sharper_than=0.01)


def test_it_follows_a_heavy_tail():
    x = np.geomspace(1, 100, 9)
    found = fields(Density(), stats.cauchy.ppf(lattice(2**18, 0, 1)), np.full(2**18, 2.0**-18), x)
    assert_covered(np.array(found) / stats.cauchy.pdf(x), np.ones(9), sharper_than=0.05)


def test_it_wraps_round_a_period():
    def density(x):
        return (1 + 0.5 * np.cos(np.pi * x - 1)) / 2

    found = fields(Density(), STRIP, density(STRIP) / density(STRIP).sum(), LINE, Periodic(0.0, 2.0))
    assert_covered(found, density(LINE), sharper_than=1e-3)


def test_it_does_not_halve_at_a_wall():
    found = fields(Density(), STRIP, np.full(2**14, 2.0**-14), IN_STRIP, Reflect(0.0, 2.0))
    assert_covered(found, np.full(41, 0.5), sharper_than=0.01)


def test_it_leaves_out_what_a_wall_has_absorbed():
    states = np.concatenate([STRIP, np.zeros(2**14)])
    found = fields(Density(), states, np.full(2**15, 2.0**-15), IN_STRIP, Absorb(0.0, 2.0))
    assert_covered(found, np.full(41, 0.25), sharper_than=0.01)


def test_it_is_never_negative_beside_a_few_particles():
    found = fields(Density(), LINE[::12], np.full(4, 0.25), np.linspace(-9, 9, 999))
    assert np.min(found) >= 0


def test_a_vector_needs_a_component():
    with pytest.raises(ModelError, match=r"Density.*component"):
        frozen(Density(), (2,))


def test_a_crowd_moves_as_its_fokker_planck_equation_says():
    assert_solved("crowd", tol=5e-3)


@pytest.mark.slow
def test_a_crowd_leaves_a_point_as_hopf_and_cole_say():
    """With drift a ρ and noise σ, exp(-2a F / σ²) solves the heat equation. Here it starts as a step.

    So far from 0, the first moves are lost to rounding, which must not pass for an atom.
    """

    def below(x):
        return -np.log(stats.norm.sf(x) + np.exp(-4) * stats.norm.cdf(x)) / 4

    model = CASES["crowd"].model().replace(initial=1000.0, diffusion=1.0)
    solution = jaxmc.solve(model, lambda x: x - 1000, tol=1e-2, key=0)
    mean = 10 - integrate.quad(below, -10, 10)[0]
    assert_true(solution, mean)
    # The steps are uneven, and the law only stretches, so the path shows whether its times are right.
    assert np.ptp(np.diff(solution.times)) > 0.01
    low, high = solution.interval(1 - 1e-4 / len(solution.times))
    half = (high - low) / 2 * solution.path_error.max() / solution.error
    np.testing.assert_array_less(np.abs(solution.path - mean * np.sqrt(solution.times)), half)


@pytest.mark.slow
def test_a_porous_medium_spreads_by_three_orders_of_magnitude():
    """Barenblatt's solution of ρ′ = (ρ²/2)″ is a parabola whose radius is (9t/2)^(1/3)."""
    model = jaxmc.Model(
        interaction=Density(),
        drift=lambda t, x, m, p: 0.0,
        diffusion=lambda t, x, m, p: jnp.sqrt(m),
        initial=Normal(0.0, 0.01),
        horizon=1000.0,
    )
    assert_true(jaxmc.solve(model, lambda x: x**2, tol=1.0, key=0), 4500 ** (2 / 3) / 5)
