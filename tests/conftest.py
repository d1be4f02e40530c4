import importlib.metadata
import os

# The tests compile far more than they run. XLA's older code generator is the quicker by far.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false"
    * importlib.metadata.version("jaxlib").startswith("0.10."),
)

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """What the tests' own `jit` compiled would otherwise use up the process's memory regions."""
    yield
    jax.clear_caches()
