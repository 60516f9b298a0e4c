"""The study's references by second methods, its verdict, and a sample of it."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import linalg

from experiments import references
from experiments.fokker_planck import Reference
from experiments.random_models.families import FAMILIES, GROUPS, in_time
from experiments.random_models.members import REFERENCE_SHARE, Member, draw
from experiments.random_models.outcomes import Outcome, attempt, passes, print_report, read, run_family
from experiments.scoring import WORST_MISS
from jaxmc._model.freezing import freeze

MIDPOINTS = (np.arange(365_000) + 0.5) / 365_000


def numbers_and_reference(family):
    numbers = FAMILIES[family].draw(np.random.default_rng(0))
    return numbers, FAMILIES[family].reference(numbers).mean


def test_a_seed_draws_the_same_models_however_many_are_asked_for():
    def drawn(seed, count):
        return {one.describe() for family in draw(seed, count, list(FAMILIES)) for one in family}

    assert len(drawn(0, 130)) == 130
    assert drawn(0, 70) < drawn(0, 130)
    assert not drawn(0, 70) & drawn(1, 70)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_member_is_a_model_with_a_reference_far_finer_than_its_tolerance(family):
    member = Member.of(0, family, 0)
    freeze(member.model())
    assert math.isfinite(member.reference.mean)
    assert member.reference.error < REFERENCE_SHARE * member.precision * member.reference.spread


@pytest.mark.parametrize("name", in_time.SIGNALS)
def test_a_signal_is_integrated_as_the_midpoint_rule_does(name):
    signal = in_time.SIGNALS[name]
    p = dataclasses.replace(FAMILIES["dose_box"], ranges=signal.ranges).draw(np.random.default_rng(0))
    values = signal.at(np, MIDPOINTS, p) * np.exp(-0.7 * p["horizon"] * (1 - MIDPOINTS))
    # The rule is off by at most half a cell at each jump.
    slack = np.abs(np.diff(values)).sum() / len(values) / 2 if name in ("box", "train") else 1e-6
    assert signal.decayed(0.7, p | {"dose": 1.0}) == pytest.approx(values.mean(), abs=slack)


def test_siegerts_formula_agrees_with_the_passage_time():
    p, rate = numbers_and_reference("regular_neuron")
    assert 1 / rate == pytest.approx(references.passage_time(lambda x: p["a"] - x, p["noise"], -3, 0, 1))


def test_the_upswing_agrees_with_following_each_start():
    p, mean = numbers_and_reference("upswing")
    x, left = p["width"] * MIDPOINTS, np.full_like(MIDPOINTS, p["horizon"])
    for _ in range(4):
        needed = np.exp(-x) - np.exp(-p["threshold"])
        x, left = np.where(needed < left, 0, x), np.where(needed < left, left - needed, left)
    assert mean == pytest.approx(-np.log(np.exp(-x) - left).mean(), abs=p["threshold"] / len(x))


@pytest.mark.parametrize("horizon", [0.05, 0.4, 50.0])
def test_the_series_between_two_walls_agrees_with_a_random_walk(horizon):
    cells, a = 101, -1.3
    up, down = (np.r_[0, np.full(cells - 1, cells**2 + side * a * cells) / 2, 0] for side in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    p = {"a": a, "mean": 30 / cells, "horizon": horizon}
    walk = linalg.expm(horizon * generator)[30, cells // 2 + 1 :].sum()
    assert FAMILIES["absorbing_pair"].reference(p).mean == pytest.approx(walk, abs=cells**-2)


def test_a_true_answer_is_accepted_and_a_false_one_is_reported(tmp_path, capsys):
    true, false = (Member.of(0, "kinked_noise", 0) for _ in range(2))
    vars(false)["reference"] = Reference(true.reference.mean + 10 * true.tol, true.reference.spread)
    run_family([true, false], tmp_path / "rows")
    outcomes = read([tmp_path / "rows"])
    assert outcomes[0].bars < WORST_MISS < outcomes[1].bars
    assert not outcomes[1].covered
    print_report("", outcomes)
    assert "Outside the interval:\nkinked_noise/0" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("group", GROUPS)
def test_a_sample_of_the_study_holds_its_error_bars(group):
    """Three members of one family, and so one compilation. The study itself measures the coverage."""
    ((first,),) = draw(0, 1, list(GROUPS[group]))
    for index in range(3):
        outcome = attempt(Member.of(0, first.family, index), max_cost=1e8)
        assert outcome.status != "raised", outcome.details
        assert outcome.bars <= WORST_MISS, outcome.details


def test_an_error_is_an_outcome():
    outcome = attempt(Member.of(0, "stopped", 0), scheme="unknown")
    assert outcome.status == "raised"
    assert "ModelError" in outcome.details


@pytest.mark.parametrize(
    ("bad", "allowed"),
    [
        (Outcome("", "bounded", True, 1), 25),
        (Outcome("", "infinite", True, 0), 25),
        (Outcome("", "raised"), 25),
        (Outcome("", "bounded", False, 3), 7),
        (Outcome("", "converged", False, 5.1), 0),
        (Outcome("", "bounded", False, 5.1), 0),
    ],
)
def test_each_criterion_fails_the_study(bad, allowed):
    good = [Outcome("", "converged", True, 1)] * 100
    assert passes(good[allowed:] + [bad] * allowed)
    assert not passes(good[allowed + 1 :] + [bad] * (allowed + 1))


def test_infinite_errors_do_not_make_up_for_poor_coverage():
    outcomes = [Outcome("", "converged", index >= 7, 1) for index in range(80)]
    assert not passes(outcomes + [Outcome("", "infinite", True)] * 20)
