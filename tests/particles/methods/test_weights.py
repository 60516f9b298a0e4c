"""Under Sobol points the Brownian end point is drawn too wide, and weights undo that."""

import chex
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import Plan
from tests.particles.methods.programs import Traced
from tests.truth import FALSE_ALARM

LOGNORMAL = jaxmc.Model(
    drift=lambda t, x, m, p: 0.0,
    diffusion=lambda t, x, m, p: x,
    initial=1.0,
    horizon=1.0,
    observable=lambda x: [1.0, x**2],
)
SEEDS = 32


@pytest.mark.parametrize("method", ["coupled-mlmc", "iterated-mlmc"])
def test_the_mass_is_one_and_a_heavy_tailed_moment_is_right_and_steady(method, monkeypatch):
    plan = Plan(method, steps=4, particles=[2048, 1100], sampler="sobol")

    def ends():
        run = Traced(LOGNORMAL, plan)
        return run.values(plan, SEEDS)

    mass, square = ends().T
    chex.assert_trees_all_close(mass, np.ones(SEEDS), atol=1e-6)
    assert stats.ttest_1samp(square, (1 + 1 / 8) ** 8).pvalue > FALSE_ALARM
    monkeypatch.setattr("jaxmc._particles.scheme.samplers._STRETCH", 0.0)
    assert square.var() < ends()[:, 1].var()
