"""The main job under the settings that other people use. `make test-oldest` runs this on the oldest JAX."""

import collections
import functools
import os

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jaxlib import xla_client

import jaxmc
from experiments import references
from experiments.cases import CASES
from jaxmc import Plan, models
from jaxmc._jax.devices import programs
from tests.truth import assert_true

pytestmark = pytest.mark.as_users

MODEL, TRUTH = models.kuramoto(), references.kuramoto().sqrt_one_plus_square
PLAN = Plan("particles", steps=4, particles=256, tamed=True)
KEY_DATA = np.array([1, 2, 3, 4], np.uint32)


def mesh_of(kind):
    return jax.set_mesh(jax.make_mesh((jax.device_count(),), ("batch",), axis_types=(kind,)))


SETTINGS = {
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "transfer guard": lambda: jax.transfer_guard("disallow"),
    "automatic mesh": lambda: mesh_of(AxisType.Auto),
    "explicit mesh": lambda: mesh_of(AxisType.Explicit),
    "rbg by default": lambda: jax.default_prng_impl("rbg"),
    "default device": lambda: jax.default_device(jax.devices()[0]),
}
TRACED_AGAIN = ("transfer guard", "explicit mesh")
"""These can break tracing, which a program that is already compiled would hide."""


def main_job(key=0):
    solution = jaxmc.solve(MODEL, tol=2e-3, key=key, tamed=True)
    return solution, jax.device_get(jaxmc.simulate(MODEL, None, PLAN, key).value)


plainly = functools.cache(main_job)


def test_the_tests_marked_as_users_have_xlas_own_settings():
    """XLA reads its flags once for a whole process, so no test can run on a program made under others."""
    options = xla_client.CompileOptions()
    build = options.executable_build_options
    assert build.debug_options.xla_backend_optimization_level == 3
    assert "xla_cpu_use_fusion_emitters" not in os.environ.get("XLA_FLAGS", "")


def test_the_main_job():
    assert_true(plainly()[0], TRUTH)


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_setting_changes_no_answer(setting, monkeypatch, request):
    if setting == "explicit mesh" and jax.__version_info__ < (0, 8):
        reason = "under an explicit mesh, this JAX refuses the in-place updates of simulate"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    expected, expected_run = plainly()
    if setting in TRACED_AGAIN:
        monkeypatch.setattr(programs, "_PROGRAMS", collections.OrderedDict())
    with SETTINGS[setting]():
        solution, run = main_job()
    chex.assert_trees_all_close((solution.path, run), (expected.path, expected_run), rtol=1e-6)


def test_an_old_style_rbg_key_gives_the_answer_of_a_typed_one():
    solution, run = main_job(jnp.asarray(KEY_DATA))
    assert_true(solution, TRUTH)
    typed, typed_run = main_job(jax.random.wrap_key_data(KEY_DATA, impl="rbg"))
    assert (typed.value, typed_run) == (solution.value, run)
    assert main_job(KEY_DATA + np.uint32([0, 0, 0, 1]))[1] != run


def test_a_gradient_with_taming_makes_no_nan():
    def value(coupling):
        return jaxmc.simulate(models.kuramoto(coupling=coupling), None, PLAN, 0).value

    # At the start the drift is 0, so the rate that taming measures is 0 / 0.
    with jax.debug_nans(True):
        slope = jax.grad(value)(1.0)
    chex.assert_trees_all_close(slope, (value(1.02) - value(0.98)) / 0.04, rtol=2e-3)


def test_a_wall_with_feedback():
    assert_true(jaxmc.solve(models.contagion(), tol=5e-3, key=0), CASES["contagion"].answer)
