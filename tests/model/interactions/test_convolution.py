import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from experiments.cases import CASES
from jaxmc import Convolution, Kernel, ModelError, Normal, Periodic, SolveError
from tests.model.interactions.shared import assert_covered, assert_solved, fields, frozen, lattice, normal
from tests.truth import assert_true

LINE = np.linspace(-3, 3, 41)
ON_A_NORMAL_LAW = {
    "smooth": (lambda z, p: jnp.exp(-(z**2) / 2), np.exp(-(LINE**2) / 4) / np.sqrt(2)),
    "sign": (lambda z, p: jnp.sign(z), 2 * stats.norm.cdf(LINE) - 1),
    "box": (lambda z, p: jnp.abs(z) < 0.3, stats.norm.cdf(LINE + 0.3) - stats.norm.cdf(LINE - 0.3)),
    "principal value": (lambda z, p: 1 / z, np.sqrt(2) * special.dawsn(LINE / np.sqrt(2))),
    "integrable": (
        lambda z, p: jnp.abs(z) ** -0.5,
        special.gamma(0.25) / (2 * np.pi**2) ** 0.25 * special.hyp1f1(0.25, 0.5, -(LINE**2) / 2),
    ),
}


@pytest.mark.parametrize("name", ON_A_NORMAL_LAW)
def test_a_kernel_on_the_line_has_its_closed_form(name):
    kernel, truth = ON_A_NORMAL_LAW[name]
    assert_covered(fields(Convolution(kernel), *normal(2**14), LINE), truth, sharper_than=0.01)


@pytest.mark.parametrize(("dimension", "count", "sharp"), [(2, 512, 0.01), (3, 96, 0.05)])
def test_coulombs_force_obeys_gausss_law_within_the_nodes_and_beyond(dimension, count, sharp):
    points = np.random.default_rng(0).normal(size=(40, dimension)) * np.repeat([1, 20], [36, 4])[:, None]
    radius = np.linalg.norm(points, axis=1, keepdims=True)
    force = Convolution(lambda z, p: z / jnp.sum(z**2) ** (dimension / 2))
    truth = points / radius**dimension * stats.chi.cdf(radius, dimension)
    assert_covered(fields(force, *normal(count, dimension), points), truth, sharp)


@pytest.mark.parametrize("kernel", [lambda z, p: jnp.sign(z) - z, lambda z, p: z], ids=["jump", "seam"])
def test_a_period_takes_the_nearest_image(kernel):
    """Both saws have the same first Fourier coefficient. One jumps at 0, and one half a period away."""
    x = lattice(2**14, 0, 2)
    found = fields(
        Convolution(kernel), x, (1 + 0.5 * np.cos(np.pi * x - 1)) / 2**14, LINE, Periodic(0.0, 2.0)
    )
    assert_covered(found, np.sin(np.pi * LINE - 1) / (2 * np.pi), sharper_than=1e-3)


def test_named_components_may_be_one_periodic_and_one_free():
    pairs, _ = normal(512, 2)
    angle, free = (pairs[:, 0] + 6) / 6, pairs[:, 1]
    masses = (1 + np.cos(np.pi * angle)) * stats.norm.pdf(free)
    kernel = Convolution(lambda z, p: jnp.cos(jnp.pi * z[0]) * jnp.exp(-(z[1] ** 2) / 2), component=(2, 0))
    states, points = np.stack([free, free**2, angle], 1), np.stack([LINE, 0 * LINE, LINE + 0.3], 1)
    found = fields(kernel, states, masses / masses.sum(), points, Periodic(0.0, 2.0, component=2))
    truth = np.cos(np.pi * (LINE + 0.3)) / 2 * ON_A_NORMAL_LAW["smooth"][1]
    assert_covered(found, truth, sharper_than=0.01)


@pytest.mark.parametrize(("state", "component"), [((4,), None), ((2,), (0, 0)), ((2,), ())])
def test_it_needs_one_to_three_different_components(state, component):
    with pytest.raises(ModelError, match="one to three different components"):
        frozen(Convolution(lambda z, p: z, component), state)


def test_a_singular_kernel_is_sent_here():
    """This one is finite at y = x, so only its stiffness gives it away."""
    kernel = frozen(Kernel(lambda x, y, p: jnp.where(x == y, 0, 1 / (x - y))), ())
    assert "Convolution" in kernel.interactions[0].blame(LINE, kernel.params)
    bounded = frozen(Kernel(lambda x, y, p: jnp.sign(x - y)), ())
    assert not bounded.interactions[0].blame(LINE, bounded.params)


@pytest.mark.parametrize(
    "name",
    ["dyson", *(pytest.param(n, marks=pytest.mark.slow) for n in ("keller_segel", "vortex", "plasma"))],
)
def test_a_published_case_meets_its_answer(name):
    assert_solved(name)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["iterated-mlmc", "coupled-mlmc"])
def test_the_multilevel_methods_take_a_singular_kernel(method):
    assert assert_solved("dyson", method=method, tol=2e-2).plan.method == method


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "horizon"), [(0.0, 1.0), (0.01, 100.0)])
def test_eigenvalues_spread_from_a_point_or_by_three_orders_of_magnitude(spread, horizon):
    case = CASES["dyson"]
    model = case.model().replace(initial=Normal(0.0, spread), horizon=horizon)
    assert_true(jaxmc.solve(model, **case.question, tol=0.01 * horizon, key=0), spread**2 + 1.09 * horizon)


@pytest.mark.slow
def test_keller_segel_above_its_critical_mass_is_reported_as_a_collapse():
    """On the line, with the logarithmic potential. EX² = 1 - 0.91t, so no solution outlasts t = 1.1."""
    case = CASES["dyson"]
    model = case.model().replace(interaction=Convolution(lambda z, p: -1 / z), horizon=1.5)
    with pytest.raises(SolveError, match="The law collapses"):
        jaxmc.solve(model, **case.question, tol=0.01, key=0)
