import functools

import chex
import numpy as np
import pytest

from jaxmc import Plan, models
from tests.particles.methods.programs import Traced, run_fixed

RATE_PLANS = {
    "kuramoto": Plan("iterated-mlmc", steps=32, particles=[2048] * 4, iterations=2),
    "polynomial": Plan("coupled-mlmc", steps=64, particles=[2048] * 4),
}


@functools.cache
def traced(name):
    return Traced(getattr(models, name)().replace(guess=None), RATE_PLANS[name])


def mean_and_error(values):
    return np.mean(values, 0), np.std(values, 0, ddof=1) / np.sqrt(len(values))


@pytest.mark.parametrize(("name", "rate"), [("kuramoto", 2), ("polynomial", 1)])
def test_the_variance_of_corrections_decays_at_the_papers_rate(name, rate):
    plan = RATE_PLANS[name]
    variances = traced(name).replicates(plan, 96).level_variances[:, plan.iterations - 1]
    measured, error = mean_and_error(np.log2(variances[:, 1] / variances[:, 3]) / 2)
    assert error < 0.1
    # The rate is asymptotic: the next term in the variance is smaller by a factor of order h.
    chex.assert_trees_all_close(measured, rate, rtol=0, atol=4 * error + 1 / plan.steps)


@pytest.mark.parametrize(("name", "method"), [("kuramoto", "picard"), ("polynomial", "particles")])
def test_with_moments_alone_traced_sizes_give_the_numbers_of_fixed_sizes(name, method):
    plan, run = Plan(method, steps=6, particles=3000), traced(name)
    chex.assert_trees_all_close(run.path(plan, 0), run_fixed(run.model, plan, 0, 128).path.mass, rtol=1e-5)


def test_the_sum_telescopes_in_the_mean():
    def estimate(steps, particles, seed):
        plan = Plan("iterated-mlmc", steps=steps, particles=particles, iterations=2)
        return mean_and_error(traced("kuramoto").values(plan, 40, seed)[:, 0])

    multilevel, error = estimate(1, [4096, 2048, 2048], 0)
    finest, finest_error = estimate(4, 4096, 1)
    coarsest, coarsest_error = estimate(1, 4096, 2)
    chex.assert_trees_all_close(multilevel, finest, rtol=0, atol=4 * np.hypot(error, finest_error))
    assert abs(multilevel - coarsest) > 8 * np.hypot(error, coarsest_error)


def test_iterations_levels_and_replicates_are_independent():
    # Without coupling, only shared noise could correlate two clouds.
    plan, count = Plan("iterated-mlmc", steps=1, particles=[128] * 3, iterations=3), 200
    runs = traced("kuramoto").replicates(plan, count + 1, params={"coupling": 0.0, "noise": 1.0})
    spreads = runs.level_variances[:, :3, :3].reshape(count + 1, 9)
    correlations = np.corrcoef(np.hstack([spreads[1:], spreads[:-1]]).T)
    chex.assert_trees_all_close(correlations, np.eye(18), rtol=0, atol=4.5 / np.sqrt(count))


def test_float32_keeps_its_accuracy_over_many_blocks():
    # Every particle reports √2. Added plainly, the 16,384 blocks would be out by about 1e-4.
    plan = Plan("picard", steps=1, particles=2**25)
    outcome = traced("kuramoto")(plan, 0, initial=1.0, params={"coupling": 0.0, "noise": 0.0})
    chex.assert_trees_all_close(outcome.path.mass[1, 0], np.sqrt(2), rtol=2e-6)
