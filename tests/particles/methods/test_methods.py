import functools

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc import Plan
from tests.particles.methods.programs import Traced, as_accelerator, run_fixed, seed_of
from tests.particles.methods.transcription import GRID, MODEL, PARAMS, expected_path

ROUNDING = 2e-5

plan_of = functools.partial(Plan, grid=GRID)

# An odd step count, and clouds that end part of the way through a block.
FIXED = {
    "iterated": plan_of("iterated-mlmc", steps=3, particles=[[140, 30], [270, 60], [9, 130]], relaxation=0.5),
    "coupled": plan_of("coupled-mlmc", steps=3, particles=[300, 140]),
}
LARGEST = {
    "iterated": plan_of("iterated-mlmc", steps=4, particles=[300, 40, 40, 40], iterations=3, relaxation=0.5),
    "coupled": plan_of("coupled-mlmc", steps=4, particles=[300, 40, 40, 40]),
}
ONE_LEVEL = {
    "iterated": plan_of("picard", steps=4, particles=200, iterations=2),
    "coupled": plan_of("particles", steps=8, particles=300),
}

each_family = pytest.mark.parametrize("family", FIXED)


@functools.cache
def traced(family):
    return Traced(MODEL, LARGEST[family])


@functools.cache
def fixed(family):
    return run_fixed(MODEL, FIXED[family], 0, block=128)


def assert_same(actual, expected):
    chex.assert_trees_all_close(actual, expected, rtol=0, atol=ROUNDING)


@each_family
def test_a_run_equals_the_transcription_of_the_paper(family):
    assert_same(fixed(family).path.mass, expected_path(FIXED[family], 0))


def test_the_classical_loop_equals_the_transcription_with_fixed_and_with_traced_sizes():
    plan = plan_of("particles", steps=5, particles=300)
    expected = expected_path(plan, 0)
    assert_same(run_fixed(MODEL, plan, 0, block=128).path.mass, expected)
    assert_same(Traced(MODEL, plan).path(plan, 0), expected)


@each_family
def test_traced_sizes_in_larger_blocks_give_the_numbers_of_fixed_sizes(family):
    plan, exact = FIXED[family], fixed(family)
    padded = traced(family)(plan, 0)
    assert len(padded.sample.states) > len(exact.sample.states)
    assert_same(padded.path.mass[: plan.finest_steps + 1], exact.path.mass)
    assert_same(padded.by_iteration.mass[: plan.iterations], exact.by_iteration.mass)
    assert_same(padded.sample.states[: len(exact.sample.states)], exact.sample.states)


@each_family
def test_the_accelerator_branches_give_the_same_numbers(family):
    run = Traced(MODEL, LARGEST[family], as_accelerator())
    for plan in (ONE_LEVEL[family], FIXED[family]):
        assert_same(run.path(plan, 0), traced(family).path(plan, 0))


@pytest.mark.parametrize(
    ("family", "plan"),
    [
        ("iterated", plan_of("iterated-mlmc", steps=1, particles=[300, 40, 20, 10], iterations=3)),
        ("iterated", ONE_LEVEL["iterated"]),
        ("iterated", plan_of("picard-growing", steps=5, particles=[[40], [130], [300]])),
        ("coupled", plan_of("coupled-mlmc", steps=1, particles=[300, 40, 20, 10])),
        ("coupled", ONE_LEVEL["coupled"]),
    ],
    ids=lambda value: getattr(value, "method", value),
)
def test_each_method_equals_its_transcription(family, plan):
    assert_same(traced(family).path(plan, 1), expected_path(plan, 1))


@st.composite
def small_plans(draw, family):
    levels, iterations = draw(st.integers(1, 4)), draw(st.integers(1, LARGEST[family].iterations))
    row = st.lists(st.integers(1, 40), min_size=levels, max_size=levels)
    return LARGEST[family].replace(
        steps=draw(st.integers(1, 3)),
        particles=[draw(row) for _ in range(iterations)],
        relaxation=draw(st.sampled_from([1.0, 0.5, 0.25])),
    )


@each_family
@settings(max_examples=12, derandomize=True, database=None, deadline=None)
@given(data=st.data(), seed=st.integers(0, 2**63))
def test_any_plan_gives_the_papers_measure_of_mass_one(family, data, seed):
    plan = data.draw(small_plans(family))
    path = traced(family).path(plan, seed)
    assert_same(path[:, 0], np.ones(len(path)))
    assert_same(path, expected_path(plan, seed))


@each_family
def test_without_randomness_the_sum_telescopes_to_the_finest_level(family):
    # Tail is left out: between equal particles it turns on their last bit.
    params = PARAMS | {"noise": 0.0, "spread": 0.0, "rank": 0.0}
    still = {"initial": jaxmc.Samples(np.full(64, 0.3)), "params": params}
    run, plan = traced(family), LARGEST[family].replace(steps=1)
    finest, coarsest = (plan.replace(steps=k, particles=[[5]] * plan.iterations) for k in (8, 1))
    path = run.path(plan, 0, **still)
    assert_same(path, run.path(finest, 0, **still))
    assert abs(path[-1, 1] - run.path(coarsest, 0, **still)[-1, 1]) > 100 * ROUNDING


@each_family
def test_float64_follows_the_switch(family):
    plan = FIXED[family].replace(sampler="sobol", scheme="second-order", tamed=True, jitter=True)
    with jax.enable_x64(True):
        run = Traced(MODEL, plan)
        outcome = run.program.eval_shape(*run.arguments(plan), seed_of(0))
    assert outcome.path.mass.dtype == outcome.sample.states.dtype == np.float64
