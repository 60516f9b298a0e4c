import importlib.metadata
import os

import jax
import pytest

# One thread for BLAS, since the tests already run one process on each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the tests' time is compilation, and these halve it. XLA aborts on a flag that it does not know.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )

# Some users run with these, so our code must promote nothing by accident.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session", autouse=True)
def _own_compile_cache(tmp_path_factory):
    """Commands that the tests start share a cache, and leave the user's alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("JAXMC_CACHE_DIR", raising=False)
        patch.delenv("JAXMC_NO_CACHE", raising=False)
        yield
