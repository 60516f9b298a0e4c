"""A seeded sample of the study in which the two engines check each other."""

import pytest

from experiments import two_engines
from experiments.scoring import WORST_MISS


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 8, 9, 17])
def test_the_engines_agree(seed):
    both = two_engines.compare(seed)
    assert both.on_mesh.converged
    assert both.by_particles.error.max() < 4 * two_engines.TOL
    assert both.bars.max() <= WORST_MISS
