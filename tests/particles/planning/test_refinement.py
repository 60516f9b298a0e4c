"""The planner on made-up runs, whose biases and noise are known exactly. Nothing is compiled."""

import logging
import math
import types

import numpy as np
import pytest

import jaxmc
from jaxmc._model.freezing import freeze
from jaxmc._particles.accuracy.assessment import assess, jobs_of
from jaxmc._particles.accuracy.biases import Exhausted, Unsettled
from jaxmc._particles.accuracy.runs import Runs
from jaxmc._particles.design import Design
from jaxmc._particles.engine import ParticleEngine
from jaxmc._particles.planning.refinement import refine
from jaxmc._particles.running.executor import Executor
from jaxmc._problem import policy
from jaxmc._problem.measured import Measured
from jaxmc._problem.options import Options
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Tolerance

FIRST = Design(
    method="particles",
    sampler="random",
    scheme="euler",
    relaxation=1.0,
    jitter=False,
    tamed=False,
    extrapolate=False,
    iterations=1,
    horizon=1.0,
    steps=16,
)
FINAL = types.SimpleNamespace(answer_jump=np.zeros(1), in_answer=lambda x: x, rounding=lambda _: np.zeros(1))


def problem_of(**fields):
    """With a tolerance of 1."""
    equation = freeze(jaxmc.models.kuramoto().replace(**fields))
    problem = Problem.of(equation, Tolerance.of(1.0, None, equation.traits.answer))
    return ParticleEngine(Options(), 0, None).posed(problem)


def made_up(design, bias, deviation=1.0, problem=None):
    """Assessments of runs whose answer is `bias(job)` plus the mean of one normal for each particle."""
    problem = problem or problem_of()

    def tally(job):
        count = job.plan.particles[-1][0]
        # Particles come in rows, which all runs share, so a system's noise is the mean of its halves'.
        rows = np.random.default_rng(0).standard_normal((2 * count // 128, min(design.replicates, 64)))
        own = np.split(rows, 2)[job.second_half].mean(0) / math.sqrt(128 * max(design.replicates / 64, 1))
        values = (bias(job) + deviation * own).reshape(1, -1, 1)
        return types.SimpleNamespace(held=lambda: values, paths=lambda: values, final=FINAL)

    runs = Runs(problem, design, {job: tally(job) for job in jobs_of(problem, design)})
    return assess(runs, None if design.extrapolate else 0)


def next_stage(design, bias, deviation=1.0, problem=None):
    choices = made_up(design, bias, deviation, problem)
    return refine(choices, 1.0, Executor(choices[0].runs.problem))


def test_a_step_bias_doubles_the_steps_and_nothing_else():
    stage = next_stage(FIRST, lambda job: 100 / job.plan.steps)
    assert stage.design == FIRST.replace(steps=32)
    assert stage.reason == "the steps bias is 6.2 of tol"


def test_a_bias_that_extrapolates_away_needs_no_steps():
    choices = made_up(FIRST.replace(extrapolate=True), lambda job: 100 / job.plan.steps)
    assert choices[0].worst > 6 > policy.ACCEPTED > choices[1].worst


def test_noise_is_met_by_the_work_that_it_calls_for():
    (now,) = made_up(FIRST, lambda job: 0.0, deviation=200.0)
    design = next_stage(FIRST, lambda job: 0.0, deviation=200.0).design
    needed = (now.worst / policy.AIM) ** 2
    assert design.steps == FIRST.steps
    assert 1 < design.large * design.replicates / (FIRST.large * FIRST.replicates) <= 2 * needed


def test_a_finite_size_bias_is_met_by_particles_and_not_by_replicates():
    design = next_stage(FIRST, lambda job: 1024 / job.plan.particles[0][0]).design
    assert design.replicates == FIRST.replicates
    assert 1024 / design.base < policy.AIM


def test_under_common_noise_only_replicates_lessen_the_noise():
    design = next_stage(FIRST, lambda job: 0.0, 200.0, problem_of(common_diffusion=1.0)).design
    assert (design.base, design.large) == (FIRST.base, FIRST.large)
    assert design.replicates > FIRST.replicates


def test_iterations_are_refined_before_steps():
    picard = FIRST.replace(method="picard", iterations=8)
    design = next_stage(picard, lambda job: 100 / job.plan.steps + job.skipped).design
    assert (design.steps, design.iterations) == (16, 12)


@pytest.mark.parametrize(
    ("changes", "bias", "kind"),
    [
        ({"steps": policy.MOST_STEPS}, lambda job: 1e6 / job.plan.steps, Exhausted),
        ({"method": "picard", "iterations": policy.MOST_ITERATIONS}, lambda job: job.skipped, Unsettled),
        ({}, lambda job: 1e7 / job.plan.particles[0][0], Exhausted),
    ],
)
def test_a_bias_beyond_the_limits_stops_the_search(changes, bias, kind):
    with pytest.raises(kind):
        next_stage(FIRST.replace(**changes), bias)


def test_a_multilevel_method_gets_levels_once_the_bias_is_small():
    shares = next_stage(FIRST.replace(method="coupled-mlmc"), lambda job: 0.0, 200.0).design.shares
    assert len(shares) >= policy.FEWEST_LEVELS
    assert list(shares) == sorted(shares, reverse=True)


@pytest.mark.parametrize("extrapolate", [False, True])
def test_the_search_ends_with_an_error_that_holds(extrapolate):
    def bias(job):
        return 50 / job.plan.steps + 80 / job.plan.steps**2 + 500 / job.plan.particles[0][0]

    design = FIRST.replace(extrapolate=extrapolate)
    for _ in range(20):
        now = min(made_up(design, bias, 100.0), key=lambda one: one.worst)
        if now.worst <= policy.ACCEPTED:
            break
        design = next_stage(design, bias, 100.0).design
    assert abs(now.samples.mean()) <= policy.SIGNIFICANT * now.worst <= policy.SIGNIFICANT * policy.ACCEPTED


def test_noise_is_seldom_significant_however_many_entries_there_are():
    draws = np.random.default_rng(0).standard_normal((400, 1, 64, 50))
    assert np.mean([Measured.of(one).significant.any() for one in draws]) < 0.15


def test_a_solve_logs_each_refinement_with_its_reason(caplog):
    with caplog.at_level(logging.INFO, "jaxmc"):
        jaxmc.solve(jaxmc.models.kuramoto(), tol=1e-4, key=0)
    first, *refinements, last = caplog.messages
    assert "a first look" in first
    assert refinements
    assert all("of tol" in one for one in refinements)
    assert "the tolerance is met" in last
