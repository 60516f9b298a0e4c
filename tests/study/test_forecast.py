import pytest

from jaxmc._study.forecast import Forecast, duration


def test_finer_tolerances_take_longer_and_compiling_is_not_repeated(cells_of):
    cells = cells_of('tolerances = [0.1, 0.01]\nseeds = 2\nmodels = "kuramoto"')
    forecast = Forecast(cells)
    assert forecast.seconds() is None
    for cell, seconds, left in zip(cells, [5, 1, 50, 50], [5 + 2 * 500, 2 * 100, 50, 0], strict=True):
        forecast.finish(cell, seconds)
        assert forecast.seconds() == pytest.approx(left)


def test_a_time_budget_bounds_the_forecast(cells_of):
    loose, fine = cells_of('tolerances = [0.1, 1e-200]\nmax_seconds = 30\nmodels = "kuramoto"')
    forecast = Forecast([fine])
    forecast.observe(loose, 1.0)
    assert forecast.seconds() == 30


def test_durations():
    assert [duration(s) for s in (4.2, 600, 36_000, 864_000)] == ["4 s", "10 min", "10 h", "10 days"]
