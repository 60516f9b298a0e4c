import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc._scheme.keys import Stream
from jaxmc._scheme.noise import Noise

SIZE, NOISES = 4096, 2
STREAM = Stream(np.array([1, 2], np.uint32), np.array([3, 4], np.uint32))

each_sampler = pytest.mark.parametrize("sampler", ["random", "sobol"])


@functools.partial(jax.jit, static_argnums=0)
def _draw(sampler, first, roots, depth, skip):
    noise = Noise(sampler, STREAM, first, SIZE)
    _, increments = jax.lax.scan(
        lambda pending, step: noise.increment(pending, 1, step, roots, depth, skip),
        jnp.zeros((6, NOISES, SIZE // 128, 128)),
        jnp.arange(16),
    )
    return noise.uniform(STREAM.initial, 0, 1)[0], increments, noise.jitter(depth)


def draw(sampler, roots, depth, first=0, skip=1):
    start, increments, jitter = jax.device_get(_draw(sampler, first, roots, depth, skip))
    return start, increments[: roots << depth].astype(float), jitter


@each_sampler
@pytest.mark.parametrize(("roots", "depth"), [(1, 1), (1, 4), (3, 1), (3, 2), (7, 1)])
def test_a_coarse_increment_is_the_sum_of_two_fine_ones(sampler, roots, depth):
    fine, coarse = draw(sampler, roots, depth)[1], draw(sampler, roots, depth - 1)[1]
    chex.assert_trees_all_close(fine[::2] + fine[1::2], coarse, atol=1e-6)


@each_sampler
@pytest.mark.parametrize(("roots", "depth", "skip"), [(1, 4, 1), (3, 2, 1), (5, 0, 1), (1, 4, 10**6)])
def test_increments_are_normal_and_independent_of_each_other_and_of_the_start(sampler, roots, depth, skip):
    start, increments, _ = draw(sampler, roots, depth, skip=skip)
    normals = np.vstack([stats.norm.ppf((start + 1) / 2), increments.reshape(-1, SIZE)])
    normals[1:] *= np.sqrt(len(increments))
    identity = np.eye(len(normals))
    scores = (normals @ normals.T / SIZE - identity) / np.sqrt((1 + identity) / SIZE)
    chex.assert_trees_all_close(scores, 0 * identity, atol=4.5)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-4


@each_sampler
def test_a_particle_has_the_same_noise_in_any_block(sampler):
    early, late = draw(sampler, 3, 2), draw(sampler, 3, 2, first=384)
    chex.assert_trees_all_equal([one[..., 384:] for one in early], [one[..., :-384] for one in late])


def test_sobol_points_go_to_the_end_of_the_path_first():
    ends = draw("sobol", 1, 4)[1].sum(0)
    counts, *_ = np.histogram2d(*stats.norm.cdf(ends), bins=16, range=[[0, 1]] * 2)
    # Pseudo-random counts would have a standard deviation of 4. Rounding may move a point over an edge.
    chex.assert_trees_all_close(counts, np.full((16, 16), SIZE / 256), atol=1)


def test_jitter_fills_the_step_evenly_and_changes_with_it():
    one, other = draw("random", 1, 1)[2], draw("random", 1, 2)[2]
    assert 0 < one.min() < one.max() <= 1
    assert stats.kstest(one, "uniform").pvalue > 0.5
    assert (one != other).all()
