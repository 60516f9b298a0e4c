"""The accuracy study's arithmetic, and the peers' sizes."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from experiments.accuracy import judge, rows
from experiments.bench.targets import LOOPS, SCALAR, case
from experiments.cases import CASES
from experiments.peers import finite_volumes
from experiments.peers.sizes import ideal, measured
from experiments.problems import PROBLEMS

pytestmark = pytest.mark.as_users


def solution(path, error):
    """Its 95% interval is two error bars to each side."""
    value, last = jax.tree.map(lambda part: part[-1], (path, error))
    ends = tuple(jax.tree.map(lambda v, e, n=n: v + n * e, value, last) for n in (-2, 2))
    return SimpleNamespace(
        value=value, error=last, path=path, path_error=error, converged=True, interval=lambda _: ends
    )


def test_a_dict_with_a_complex_entry_is_scored_by_its_worst():
    error = {"a": np.array([0.1]), "z": np.array([0.2])}
    found = [solution({"a": np.array([1.0]), "z": np.array([z])}, error) for z in (0.3 + 1.4j, 1j)]
    score = judge(found, {"a": 1.0, "z": 1j}, {"a": 1.0, "z": 0.5}, curve=False)
    assert score == pytest.approx((0.5**0.5, 0.4, 0.5, 1))


def test_a_curve_is_scored_at_every_time_against_the_larger_tolerance():
    found = [solution(np.array([103.0, 0.1]), np.array([1.0, 0.1]))]
    assert judge(found, np.array([100.0, 0.0]), 0.5, 0.01, curve=True) == pytest.approx((3, 1, 0, 1))


def test_the_rows_name_known_problems_and_every_case():
    assert set(CASES) <= {row.name for row in rows()} <= {*CASES, *PROBLEMS}


def test_ideal_sizes_agree_with_calculus():
    # One system is cheapest when the squared bias is a third of tol², and pair sums when it is half.
    one, pairs = ideal("kuramoto", 1e-3), ideal("aggregation", 1e-3)
    assert (one.steps, one.particles) == pytest.approx((3**0.5 * 94, 1.5 * 0.21e6), rel=0.03)
    assert (pairs.steps, pairs.particles) == pytest.approx((8**0.5 * 115, 8**0.5 * 550), rel=0.03)
    assert pairs.particles * pairs.systems == pytest.approx(2 * 2.2e6, rel=0.03)


@pytest.mark.parametrize(("name", "grid"), measured("finite volumes").items())
def test_the_stored_grids_meet_the_tolerance(name, grid):
    assert abs(finite_volumes.run(name, *grid) - case(name).answer) <= (SCALAR | LOOPS)[name]
