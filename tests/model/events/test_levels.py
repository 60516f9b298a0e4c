"""Under the paper's methods, a fine and a coarse path meet the same walls and take the same jumps."""

import numpy as np
import pytest

from jaxmc import Plan, models
from tests.model.events.shared import JUMPING
from tests.particles.methods.programs import Traced, assert_mean_is, margin


@pytest.mark.parametrize("method", ["iterated-mlmc", "coupled-mlmc"])
@pytest.mark.parametrize(
    ("model", "rate"),
    [(models.contagion(), 0.5), (JUMPING.replace(observable=lambda x: x), 1.0)],
    ids=["wall", "jumps"],
)
def test_the_variance_of_corrections_falls_and_their_sum_telescopes(model, rate, method):
    iterations = 4 if method == "iterated-mlmc" else 1
    plan = Plan(method, steps=8, particles=[4096, 256, 256, 256, 256], iterations=iterations)
    run = Traced(model, plan)
    outcomes = run.replicates(plan, 128)
    variances = outcomes.level_variances[:, iterations - 1].reshape(16, 8, -1).mean(1)
    rates = np.log2(variances[:, 1] / variances[:, 4]) / 3
    assert rates.mean() - margin(rates) > rate - 0.25
    finest = run.values(plan.replace(steps=plan.finest_steps, particles=[[1024]] * iterations), 128, key=1)
    assert_mean_is(outcomes.by_iteration.mass[:, iterations - 1] - finest, 0.0, sharper_than=0.05)
