import pytest

from experiments.random_models.__main__ import REFERENCE_SHARE, Outcome, attempt, passes
from experiments.random_models.members import EACH, MEMBERS, stored_references

pytestmark = pytest.mark.as_users

STORED = stored_references()


def test_every_model_has_a_fine_enough_reference():
    assert len(MEMBERS) >= 200
    assert list(STORED) == [one.name for one in MEMBERS]
    for one in MEMBERS:
        assert STORED[one.name].error <= REFERENCE_SHARE * one.precision * STORED[one.name].spread


@pytest.mark.parametrize("member", MEMBERS[::EACH], ids=lambda member: member.name)
def test_the_stored_reference_is_of_todays_family(member):
    stored = STORED[member.name]
    assert member.compute_reference().mean == pytest.approx(stored.mean, abs=1e-6 * stored.spread)


def test_a_true_answer_is_accepted_and_a_false_one_is_described():
    member = next(one for one in MEMBERS if one.family == "kinked_noise")
    truth = STORED[member.name]
    assert attempt(member, truth, 0).bars < 5
    wrong = attempt(member, truth._replace(mean=truth.mean + 10 * member.precision * truth.spread), 0)
    assert wrong.bars > 5
    assert not wrong.covered
    assert member.name in wrong.details


@pytest.mark.parametrize(
    ("bad", "allowed"),
    [
        (Outcome(False, False, 50, ""), 10),
        (Outcome(True, False, 3, ""), 7),
        (Outcome(True, False, 5.1, ""), 0),
    ],
)
def test_each_criterion_fails_the_study(bad, allowed):
    good = [Outcome(True, True, 1, "")] * 100
    assert passes(good[allowed:] + [bad] * allowed)
    assert not passes(good[allowed + 1 :] + [bad] * (allowed + 1))
