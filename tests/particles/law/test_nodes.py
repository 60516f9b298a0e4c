"""Which repeated values of a sample are taken for atoms."""

import types

import numpy as np

from jaxmc._particles.law.nodes import nodes_for


def atoms_of(draw):
    """`draw(rng, h)` gives a system's values. Every other system has half the step."""
    rng = np.random.default_rng(0)
    systems = [types.SimpleNamespace(values=draw(rng, 0.25 / (1 + i % 2))) for i in range(16)]
    nodes = nodes_for(systems, 256)
    return nodes.places[1:][np.diff(nodes.places) == 0]


def test_the_ends_of_steps_are_no_atoms_but_the_horizon_is():
    assert atoms_of(lambda rng, h: np.minimum(h * np.ceil(rng.exponential(size=256) / h), 2.0)) == [2.0]


def test_a_lattice_that_the_step_does_not_change_keeps_its_atoms():
    assert set(range(4, 16)) <= set(atoms_of(lambda rng, h: rng.poisson(9, 256).astype(float)))
