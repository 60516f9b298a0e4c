"""Data that come from pandas, which need no simulation to be read."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmc
from jaxmc import ModelError
from jaxmc._inference.observations import Observations
from jaxmc._inference.parameters import Parameters
from jaxmc._model.freezing import freeze

# As many rows as columns, so that errors laid the wrong way would fit.
FRAME = pd.DataFrame({"mean": [1.0, 2.0], "square": [3.0, 4.0]}, index=[10, 20])
OBSERVABLES = {"array": lambda x: [x, x**2], "dict": lambda x: {"mean": x, "square": x**2}}


@pytest.fixture(scope="module", params=OBSERVABLES)
def read(request):
    structure = freeze(jaxmc.models.linear(), OBSERVABLES[request.param]).traits.observed
    return lambda times=(1, 2), data=FRAME, errors=None: Observations.of(times, data, errors, None, structure)


@pytest.mark.parametrize(
    ("errors", "meant"),
    [
        (pd.Series({"time": 8.0, "square": 4.0, "mean": 2.0}), [2, 4, 2, 4]),
        (pd.Series({"square": 4, "mean": 2}, dtype="Int64"), [2, 4, 2, 4]),
        (pd.Series({10: 2.0, 20: 4.0}), [2, 2, 4, 4]),
        (pd.DataFrame({"square": [2.0, 8.0], "mean": [1.0, 4.0]}, index=[10, 20]), [1, 2, 4, 8]),
    ],
)
def test_errors_follow_their_labels(read, errors, meant):
    assert_array_equal(1 / read(errors=errors).root_weights, meant)


def test_nullable_columns_are_read_with_their_gaps(read):
    found = read(pd.Series([1, 2], dtype="Int64"), FRAME.mask(FRAME == 2).convert_dtypes())
    assert_array_equal([found.times, found.columns, found.values], [[1, 1, 2], [0, 1, 1], [1, 3, 4]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"errors": pd.Series({"mean": 1.0, "sqare": 2.0})}, "Give one for the data's column 'square'"),
        ({"errors": pd.Series({20: 1.0, 10: 2.0})}, "data and errors have the same row labels"),
        ({"times": pd.Series({20: 1.0, 10: 2.0})}, "times and data have the same row labels"),
        ({"times": pd.to_timedelta([1, 2], "D")}, "timedelta64"),
        ({"times": pd.Series(pd.to_timedelta([1, 2], "D"))}, "timedelta64"),
        ({"times": pd.date_range("2020-01-01", periods=2, tz="UTC")}, "timedelta64"),
        ({"times": np.array([1, 2], "timedelta64[s]")}, "timedelta64"),
        ({"times": [datetime.timedelta(1), datetime.timedelta(2)]}, "timedelta64"),
    ],
)
def test_what_could_be_misread_is_refused_with_the_fix(read, given, message):
    with pytest.raises(ModelError, match=message):
        read(**given)


def test_a_fitted_series_keeps_its_integer_labels():
    parameters = Parameters.of({"rates": pd.Series({2: 1.0, 1: 3.0})}, "rates", None)
    pd.testing.assert_series_equal(
        parameters.params(np.array([5.0, 7.0]))["rates"], pd.Series({2: 5.0, 1: 7.0})
    )
