"""The time of a bridge's first touch, against its density."""

import numpy as np
import pytest
from scipy import integrate, stats

from jaxmc._model.events.bridge import central_touch_time, touch_time


@pytest.mark.parametrize("after", [-0.7, 0.0, 0.4])
def test_the_time_of_a_touch_has_the_law_of_a_first_passage_given_the_end(after):
    before, variance, count = 0.5, 0.8, 2**16

    def density(t):
        first = stats.levy.pdf(t, scale=before**2 / variance)
        return first * stats.norm.pdf(after, scale=np.sqrt(variance * (1 - t)))

    rng = np.random.default_rng(0)
    draws = (rng.standard_normal(count, np.float32), rng.random(count, np.float32))
    shares = np.asarray(touch_time(before, after, variance, *draws))
    for t in (0.1, 0.4, 0.8):
        truth = integrate.quad(density, 0, t)[0] / integrate.quad(density, 0, 1)[0]
        assert (shares <= t).mean() == pytest.approx(truth, abs=4 * 0.5 / np.sqrt(count))


@pytest.mark.parametrize(
    ("before", "after", "share"), [(1.0, -3.0, 0.25), (1.0, 0.0, 1.0), (0.0, 0.0, 0.0), (-1.0, 2.0, 0.0)]
)
def test_without_noise_a_touch_is_where_the_chord_crosses(before, after, share):
    assert central_touch_time(before, after) == share
    assert touch_time(before, after, 0.0, 1.0, 0.25) == share
