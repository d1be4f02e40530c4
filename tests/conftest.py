import os

# The tests compile far more than they run.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """What the tests' own `jit` compiled would otherwise use up the process's memory regions."""
    yield
    jax.clear_caches()
