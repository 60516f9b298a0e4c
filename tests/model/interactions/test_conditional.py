import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from jaxmc import Conditional, ModelError, Periodic, models
from tests.model.interactions.shared import assert_covered, assert_solved, fields, frozen, lattice, normal
from tests.truth import assert_true

LINE = np.linspace(-3, 3, 41)


def correlated():
    """Standard normal components with the correlation 0.6."""
    states, masses = normal(512, 2)
    return states @ [[1, 0.6], [0, 0.8]], masses


@pytest.mark.parametrize("given", [0, 1])
def test_it_is_the_regression_of_a_normal_pair(given):
    wave = Conditional(lambda y, p: jnp.stack([jnp.sin(y[1 - given]), y[1 - given]]), given)
    found = fields(wave, *correlated(), np.outer(LINE, np.eye(2)[given]), resolution=1)
    assert_covered(found, np.stack([np.sin(0.6 * LINE) * np.exp(-0.32), 0.6 * LINE], 1), sharper_than=0.02)


def test_it_wraps_round_a_period():
    x = lattice(2**14, 0, 2)
    found = fields(
        Conditional(lambda y, p: jnp.sin(jnp.pi * y)),
        x,
        (1 + x * (2 - x)) / (1 + x * (2 - x)).sum(),
        LINE,
        Periodic(0.0, 2.0),
    )
    assert_covered(found, np.sin(np.pi * LINE), sharper_than=1e-3)


@pytest.mark.parametrize("spread", [0.0, 1.0], ids=["point", "few"])
def test_it_stays_between_the_values_of_f_where_no_particle_is(spread):
    states = np.random.default_rng(0).normal(size=(16, 2)) * [spread, 3]
    x = np.concatenate([[-1e30, 1e30], np.linspace(-8, 8, 200)])
    values = np.exp(states[:, 1])
    for m in fields(
        Conditional(lambda y, p: jnp.exp(y[1])), states, np.full(16, 1 / 16), np.outer(x, [1, 0])
    ):
        assert values.min() * (1 - 1e-5) <= m.min() <= m.max() <= values.max() * (1 + 1e-5)


def test_it_is_positive_where_the_few_particles_near_all_have_f_zero():
    states = np.random.default_rng(0).normal(size=(16, 2))
    for m in fields(Conditional(lambda y, p: jnp.maximum(y[1], 0)), states, np.full(16, 1 / 16), states):
        assert m.min() > 0


def test_a_component_that_the_state_lacks_is_refused():
    with pytest.raises(ModelError, match=r"Conditional.*given"):
        frozen(Conditional(lambda y, p: y, given=2), (2,))


def black_scholes(strike, volatility):
    distance = -np.log(strike) / volatility
    return special.ndtr(distance + volatility / 2) - strike * special.ndtr(distance - volatility / 2)


def test_the_leverage_reprices_a_call_from_a_point_start():
    assert assert_solved("local_stochastic_volatility").error_sources["grid"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strike", "volatility", "tol"), [(0.45, 0.3, 2e-5), (1.0, 1.5, 3e-3)], ids=["thin tail", "wide law"]
)
def test_the_leverage_reprices_a_put(strike, volatility, tol):
    """At a volatility of 1.5, the spot spreads over four orders of magnitude."""
    model = models.local_stochastic_volatility(volatility=volatility)
    solution = jaxmc.solve(model, lambda x: jnp.maximum(strike - x[0], 0), tol=tol, key=0)
    assert_true(solution, black_scholes(strike, volatility) + strike - 1)


@pytest.mark.slow
def test_picard_iteration_reprices_a_call():
    assert assert_solved("local_stochastic_volatility", method="picard", tol=5e-3).plan.method == "picard"


@pytest.mark.parametrize("method", ["iterated-mlmc", "coupled-mlmc"])
def test_a_signed_measure_is_refused(method):
    with pytest.raises(ModelError, match=r"signed measure.*Conditional"):
        assert_solved("local_stochastic_volatility", method=method)


@pytest.mark.parametrize("name", ["local_stochastic_volatility", "crowd", "dyson"])
def test_no_mesh_can_do_without_its_grid(name):
    with pytest.raises(ModelError, match="grid=False forbids"):
        assert_solved(name, grid=False)
