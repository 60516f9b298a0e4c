import numpy as np
import pytest

from experiments import references


@pytest.fixture(scope="session")
def exact():
    """Times off every grid, and E X and E X² there for `linear` with its default parameters."""
    times = np.linspace(0.197, 1.97, 10)
    law = references.linear(-1.0, 0.5, 0.5, 1.0, 0.25, times)
    return times, np.hstack([law.mean, law.mean**2 + law.covariance[:, 0]])
