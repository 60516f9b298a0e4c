import importlib.metadata
import os

import jax
import pytest

# One thread for BLAS, since the tests already run one process on each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Some users run with these, so our code must promote nothing by accident.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compiler",
        action="store_true",
        help="compile in half the time with another code generator, and leave out the tests marked "
        "as_users or slow, which must run on the one that users get",
    )


def pytest_configure(config):
    # XLA aborts on a flag that it does not know.
    if config.getoption("quick_compiler") and importlib.metadata.version("jaxlib").startswith("0.10."):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        os.environ.setdefault("XLA_FLAGS", flags)


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick_compiler"):
        left_out = [item for item in items if any(map(item.get_closest_marker, ("as_users", "slow")))]
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session", autouse=True)
def _own_compile_cache(tmp_path_factory):
    """Commands that the tests start share a cache, and leave the user's alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("JAXMC_CACHE_DIR", raising=False)
        patch.delenv("JAXMC_NO_CACHE", raising=False)
        yield
