import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc._jax.devices.hardware import Hardware
from jaxmc._particles.methods.block import Block, Stepper, TimeStep
from jaxmc._particles.scheme.samplers import SAMPLERS, Brownian, Source
from tests.particles.methods.programs import Traced, assert_mean_is

SIZE, NOISES = 4096, 2
KEY_DATA = np.array([1, 2], np.uint32)

each_sampler = pytest.mark.parametrize("sampler", ["random", "sobol"])


def source(first=0, key_data=KEY_DATA):
    return Source(key_data, jnp.uint32(first), SIZE, Hardware.of())


@functools.partial(jax.jit, static_argnums=0)
def _draw(name, first, depth, skip, key_data=KEY_DATA):
    sampler, noises = SAMPLERS[name], 1 if name == "sorted" else NOISES
    walk = Brownian(source(first, key_data), noises, skip, depth, 1)
    bridge, masses = sampler.begin(walk, jnp.zeros((7, noises, SIZE // 128, 128)))
    _, increments = jax.lax.scan(functools.partial(sampler.increment, walk), bridge, jnp.arange(16))
    return sampler.uniform(walk.source, 0, 1)[0], increments, masses


def draw(sampler, depth, first=0, skip=1):
    """The start, the increments of paths on (0, 1), and the masses."""
    start, increments, masses = jax.device_get(_draw(sampler, first, depth, skip))
    return start, increments[: 1 << depth].astype(float) / 2 ** (depth / 2), masses


def unstretched(sampler, increments):
    return increments - increments.mean(0) * (1 - 1 / SAMPLERS[sampler].stretch(NOISES))


def assert_independent_normals(normals):
    identity, count = np.eye(len(normals)), normals.shape[1]
    scores = (normals @ normals.T / count - identity) / np.sqrt((1 + identity) / count)
    chex.assert_trees_all_close(scores, 0 * identity, atol=4.5)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-4


@each_sampler
@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_a_coarse_increment_is_the_sum_of_two_fine_ones(sampler, depth):
    (_, fine, masses), (_, coarse, coarse_masses) = draw(sampler, depth), draw(sampler, depth - 1)
    chex.assert_trees_all_close(fine[::2] + fine[1::2], coarse, atol=1e-6)
    chex.assert_trees_all_close(masses, coarse_masses, rtol=1e-5)


@each_sampler
@pytest.mark.parametrize(("depth", "skip"), [(4, 1), (2, 1), (0, 1), (4, 10**6)])
def test_increments_are_normal_and_independent_of_each_other_and_of_the_start(sampler, depth, skip):
    start, increments, _ = draw(sampler, depth, skip=skip)
    units = unstretched(sampler, increments).reshape(-1, SIZE) * np.sqrt(len(increments))
    assert_independent_normals(np.vstack([stats.norm.ppf((start + 1) / 2), units]))


@each_sampler
def test_a_particle_has_the_same_noise_in_any_block(sampler):
    early, late = draw(sampler, 3), draw(sampler, 3, first=384)
    chex.assert_trees_all_equal([one[..., 384:] for one in early], [one[..., :-384] for one in late])


def test_sobol_points_go_to_the_end_of_the_path_first():
    ends = unstretched("sobol", draw("sobol", 4)[1]).sum(0)
    counts, *_ = np.histogram2d(*stats.norm.cdf(ends), bins=16, range=[[0, 1]] * 2)
    # Pseudo-random counts would have a standard deviation of 4. Rounding may move a point over an edge.
    chex.assert_trees_all_close(counts, np.full((16, 16), SIZE / 256), atol=1)


@each_sampler
def test_a_common_path_is_brownian_and_the_same_at_every_step_count(sampler):
    def increments(depth, step, path):
        return SAMPLERS[sampler].common(KEY_DATA, path, NOISES, depth, step)

    every = jax.jit(jax.vmap(jax.vmap(increments, (None, None, 0), -1), (None, 0, None)))
    units = [
        np.asarray(every(k, np.arange(16), np.arange(SIZE, dtype=np.uint32)))[: 1 << k] for k in range(5)
    ]
    assert_independent_normals(units[4].reshape(-1, SIZE).astype(float))
    for coarse, fine in itertools.pairwise(units):
        chex.assert_trees_all_close((fine[::2] + fine[1::2]) / 2**0.5, coarse, atol=2e-6)


def test_jitter_fills_the_step_evenly_changes_with_it_and_is_mirrored_in_the_second_stage():
    stepper, block = Stepper(None, None, None, None, tamed=False, jitter=True), Block(source(), 2, SIZE, 0)
    one, mirrored, other = (
        np.asarray(stepper._time(stage, block, TimeStep(jnp.int32(step), 0.0, 1.0, None)))
        for stage, step in ((0, 1), (1, 1), (0, 2))
    )
    assert 0 < one.min() < one.max() <= 1
    assert stats.kstest(one, "uniform").pvalue > 0.5
    assert (one != other).all()
    chex.assert_trees_all_close(one + mirrored, np.ones(SIZE), atol=1e-6)


def test_sorted_noise_is_normal_for_each_rank_and_independent_between_steps_and_groups():
    keys = np.random.default_rng(0).integers(2**32, size=(500, 2), dtype=np.uint32)
    draws = np.array([np.asarray(_draw("sorted", 0, 4, 1, key_data)[1])[:4, 0, 5::1024] for key_data in keys])
    assert_independent_normals(draws.reshape(len(keys), -1).T.astype(float))


def test_sorting_orders_each_group_and_leaves_the_empty_places_at_the_end():
    states = np.random.default_rng(0).normal(size=2048).astype(np.float32)
    arranged = jax.jit(SAMPLERS["sorted"].arrange)(states, (np.arange(2048) < 1500).astype(np.float32))
    expected = [
        *map(np.sort, np.split(states[:1500], range(0, 1500, SAMPLERS["sorted"].group))),
        states[1500:],
    ]
    np.testing.assert_array_equal(arranged, np.concatenate(expected))


@pytest.mark.parametrize("particles", [4096, 1500])
def test_sorted_noise_is_unbiased_and_far_steadier_than_random(particles):
    steps = 32
    plan = jaxmc.Plan("particles", steps=steps, particles=particles, sampler="sorted")
    # Euler's chain for dX = (EX / 2 - X) dt + dW stays normal.
    mean, variance = (1 - 0.5 / 8) ** steps, sum((1 - 1 / 8) ** (2 * k) / 8 for k in range(steps))
    share = stats.norm.cdf(0.3, mean, variance**0.5)
    values = _sorted_run().values(plan, 32)[:, 0]
    assert_mean_is(values, share, sharper_than=5e-3)
    assert values.var() < share * (1 - share) / particles / 4


@functools.cache
def _sorted_run():
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y),
        drift=lambda t, x, m, p: m / 2 - x,
        diffusion=1.0,
        initial=1.0,
        horizon=4.0,
        observable=lambda x: x < 0.3,
    )
    return Traced(model, jaxmc.Plan("particles", steps=32, particles=4096, sampler="sorted"))
