import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmc import ModelError, Plan
from jaxmc._particles.methods.cost import counted_cost
from jaxmc._problem import schedule
from jaxmc._problem.plan import hierarchy_of

quick = settings(max_examples=40, derandomize=True, database=None, deadline=None)


def test_the_papers_schedule():
    # ⌊ln 32⌋ = 3, so N_ℓ = 32² · 4 · 2^-ℓ T.
    assert Plan.paper(1 / 32) == Plan("iterated-mlmc", steps=1, particles=[[4096, 2048, 1024, 512]] * 3)
    assert Plan.paper(1 / 32, horizon=0.5).particles[0] == (2048, 1024, 512, 256)
    assert schedule.weights(7, 1.0) == [24, 6, 2, 1, 1, 1, 1]
    assert schedule.weights(7, 2.0) == [1.5, 1, 1, 1, 1, 1, 1]
    assert [row[0] for row in Plan.paper(1 / 512).particles] == [305835, 917504] + [7 * 512**2] * 4


@pytest.mark.parametrize(
    ("method", "counts"),
    [("particles", [65536]), ("picard", [65536] * 5), ("picard-growing", [32768] + [65536] * 4)],
)
def test_the_schedules_of_the_one_level_methods(method, counts):
    assert Plan.paper(1 / 256, method=method) == Plan(method, steps=256, particles=np.c_[counts])


def test_the_papers_cost_and_the_counted_cost():
    plan = Plan("iterated-mlmc", steps=1, particles=[[10, 3], [20, 5]])
    assert plan.paper_cost(interacting=True) == 16 + 30 * 13
    assert plan.paper_cost(interacting=False) == 16 + 30 + 16
    assert counted_cost(plan, pairs=False) == 19 + 35
    assert counted_cost(plan, pairs=True) == 19 * 10 + 35 * 16
    assert counted_cost(plan.replace(relaxation=0.5), pairs=True) == 19 * 10 + 35 * 26
    classical = Plan("particles", steps=7, particles=10)
    assert classical.paper_cost(interacting=True) == counted_cost(classical, pairs=True) == 700
    assert classical.paper_cost(interacting=False) == counted_cost(classical, pairs=False) == 70
    assert counted_cost(classical.replace(scheme="second-order"), pairs=False) == 140


@quick
@given(tol=st.floats(2e-4, 0.3), horizon=st.floats(0.1, 2))
def test_the_schedule_meets_the_papers_bound_on_the_variance(tol, horizon):
    plan = Plan.paper(tol, horizon=horizon)
    assert plan.iterations == plan.levels - 1 == math.floor(-math.log(tol))
    for row, weight in zip(plan.particles, schedule.weights(plan.iterations, 1.0), strict=True):
        assert sum(horizon / 2**level / count for level, count in enumerate(row)) <= weight * tol**2 * 1.0001


@quick
@given(steps=st.integers(1, 50), row=st.lists(st.integers(1, 10**6), min_size=1, max_size=6), data=st.data())
def test_each_rung_halves_the_steps_and_keeps_the_particles(steps, row, data):
    plan = Plan("iterated-mlmc", steps=2 * steps, particles=row, iterations=3)
    order = data.draw(st.integers(0, len(row)))
    ladder = hierarchy_of(plan.replace(extrapolation=order), order + 1)
    assert ladder[0] == plan
    assert [rung.finest_steps << i for i, rung in enumerate(ladder)] == [plan.finest_steps] * (order + 1)
    assert all(rung.particles == (tuple(row[: rung.levels]),) * 3 for rung in ladder)


def test_any_way_to_write_the_sizes_gives_one_plan():
    forms = [[1000, 10], (1e3, 10.0), np.array([1000, 10]), [[1000, 10]] * 2]
    assert len({Plan("iterated-mlmc", steps=np.int64(2), particles=p, iterations=2) for p in forms}) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "particle"}, "Did you mean 'particles'"),
        ({"sampler": "Sobol"}, "Did you mean 'sobol'"),
        ({"steps": 0}, "steps must be a whole number of at least 1"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": math.inf}, "steps must be a whole number"),
        ({"particles": []}, "a count per level"),
        ({"particles": [10, 0]}, "Each count in particles"),
        ({"particles": [[10, 5], [10]]}, "Each count in particles"),
        ({"particles": [[10], [10]], "iterations": 3}, "2 rows, but iterations is 3"),
        ({"particles": 1e12}, r"at most 2\^30 particles.*GB"),
        ({"steps": 2**25}, r"2\^24 steps"),
        ({"method": "picard", "particles": [10, 5]}, "picard has one level"),
        ({"method": "particles", "iterations": 2}, "particles does not iterate"),
        ({"relaxation": 0}, "relaxation must be"),
        ({"relaxation": 1.5}, "at most 1"),
        ({"extrapolation": 2}, "Use a multiple of 4"),
        ({"grid": 64}, "grid must be None or"),
    ],
)
def test_a_bad_plan_names_the_field_and_the_fix(changes, message):
    with pytest.raises(ModelError, match=message):
        Plan(**{"method": "iterated-mlmc", "steps": 2, "particles": 10} | changes)


@pytest.mark.parametrize("tol", [0, -0.1, math.nan, "0.1"])
def test_the_schedule_needs_a_positive_tolerance(tol):
    with pytest.raises(ModelError, match="tol must be one positive"):
        Plan.paper(tol)
