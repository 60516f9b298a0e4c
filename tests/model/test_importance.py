"""Draws that favour rare states keep the law, and reach what plain draws of that number would miss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc._model.freezing import freeze

COUNT = 2**14
MIDPOINTS = ((2 * np.arange(COUNT) + 1) / COUNT - 1).astype(np.float32)
RARE = 1e-7
INNER_ATOM = stats.rv_discrete(values=([0, 1, 2], [0.5, RARE, 0.5 - RARE]))


@pytest.mark.parametrize(
    ("initial", "is_rare", "mean"),
    [
        (jaxmc.Normal(1.0, 2.0), lambda x: x > 1 - 2 * special.ndtri(RARE), 1.0),
        (jaxmc.Uniform(0.0, 2.0), lambda x: x < 2 * RARE, 1.0),
        (stats.bernoulli(RARE), lambda x: x == 1, RARE),
        (INNER_ATOM, lambda x: x == 1, 1.0),
        (
            jaxmc.Transformed(jaxmc.Uniform(), lambda u, p: jnp.where(u < RARE, 1 / RARE, u)),
            lambda x: x > 1,
            1.5,
        ),
    ],
)
def test_a_rare_part_gets_its_mass(initial, is_rare, mean):
    law = freeze(jaxmc.Model(drift=lambda t, x, m, p: 0.0, initial=initial, horizon=1.0)).initial
    draws = jax.jit(jax.vmap(lambda u: law.draw_favoured(u[None], None, [])))(MIDPOINTS)
    states, masses = (np.asarray(one, float) for one in draws)
    assert masses.mean() == pytest.approx(1, abs=2 / COUNT)
    # A factor e of rarity has 64 midpoints, so the edge of the rare part is placed to 1/128 of its mass.
    assert masses[is_rare(states)].sum() / COUNT == pytest.approx(RARE, rel=0.01)
    assert masses @ states / COUNT == pytest.approx(mean, rel=0.01)
