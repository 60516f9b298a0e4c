import chex
import jax
import numpy as np

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._model.interactions.moments import weighted_sum
from jaxmc._model.interactions.summary import Summary, accumulate_exactly, add, blend, total


def cloud(mass, sites):
    return Summary(np.array(mass, np.float32), np.array(sites, np.float32))


def test_clouds_in_different_slots_add_without_moving_their_sites():
    first, second = cloud([1, 0, 0], [5, np.nan, 7]), cloud([0, -2, 0], [9, 6, 8])
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), first, second)
    chex.assert_trees_all_equal(add(first, second), total(stacked), cloud([1, -2, 0], [5, 6, 0]))


def test_a_plain_iteration_replaces_the_cloud_in_the_same_slots():
    old, new = cloud([1, 1, 1], [5, 6, 7]), cloud([2, 3, 0], [8, 9, 0])
    chex.assert_trees_all_equal(blend(old, new, 1.0), new)


def test_a_compensated_sum_keeps_float32_accurate_over_a_million_blocks():
    zero, part = Summary(np.float32(0)), Summary(np.float32(1e-6))
    running, _ = jax.lax.fori_loop(0, 10**6, lambda _, sums: accumulate_exactly(*sums, part, 0), (zero, zero))
    chex.assert_trees_all_close(running.mass, 1.0, rtol=3e-7)


def test_the_sum_over_the_largest_block_keeps_float32_accurate():
    values = np.random.default_rng(0).uniform(1000, 1001, 2**20).astype(np.float32)
    summary = jax.jit(lambda y: weighted_sum(y, y * 0 + 1, Hardware.of()))(values)
    chex.assert_trees_all_close(summary.mass, values.sum(dtype=float), rtol=1e-6)
