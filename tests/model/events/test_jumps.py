import chex
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from experiments.cases import CASES
from experiments.references import evolve
from jaxmc import Jumps, models
from tests.model.events.shared import JUMP_PARAMS, JUMPING, traced
from tests.particles.methods.programs import assert_mean_is, assert_order


def moments(own, law, noise):
    """The rate is linear in x and in its mean, and a jump's size has the moments 1/2 and 1/3."""

    def rate(now):
        mean, square = now
        jumps = (own + law) * mean
        return np.array([jumps / 2 - mean, (noise**2 - 2 + own) * square + law * mean**2 + jumps / 3])

    return evolve(rate, np.array([2.0, 4.0]), 1.0)


def test_an_unbounded_rate_of_the_state_and_the_law_has_order_one():
    run = traced(JUMPING)
    assert_order(run(4, 2**17), run(16, 2**17), moments(**JUMP_PARAMS), 1)


def test_finite_states_stay_exact_and_their_shares_have_order_one():
    run = traced(models.epidemic(), scheme="second-order", tamed=True)
    coarse, fine = run(8, 2**18), run(32, 2**18)
    chex.assert_trees_all_close(np.vstack([coarse, fine]).sum(1), np.ones(32), atol=1e-6)
    assert_order(coarse[:, 2], fine[:, 2], CASES["epidemic"].answer[2], 1)


def test_kinds_of_jump_are_independent_and_one_past_a_wall_lands_on_it():
    model = jaxmc.Model(
        drift=lambda t, x, m, p: 0.0,
        jumps=(Jumps(0.5, 1.0), Jumps(0.7, -100.0)),
        boundary=jaxmc.Absorb(low=-0.5),
        initial=0.0,
        horizon=1.0,
        observable=lambda x: jnp.stack([x == -0.5, x == 0]),
    )
    expected = np.array([stats.poisson.sf(0, 0.7), stats.poisson.pmf(0, 1.2)])
    assert_mean_is(traced(model, sampler="random")(8), expected, sharper_than=5e-3)
