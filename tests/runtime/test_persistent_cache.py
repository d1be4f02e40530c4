"""JAX's persistent compilation cache. Run as a program, this file is a process that uses it."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_degen as jd

# The textbook method compiles in a fraction of the time.
SOLVER = jd.InteriorPoint(globalize=False)

CALLS = {
    "solve": lambda: jd.solve(_clipped(3.0), SOLVER),
    "sweep": lambda: jd.sweep(_clipped, np.array([1.0, 3.0]), SOLVER),
}
SOLUTIONS = {"solve": 2.0, "sweep": [1.0, 2.0]}


def _clipped(p):
    return jd.NLP(lambda x, p: jnp.square(x - p), 0.0, args=(p,), ub=2.0)


def _report():
    """Print each call's answer, and how often it hit and missed the cache."""
    events, report = Counter(), {}
    jax.monitoring.register_event_listener(lambda event, **_: events.update([event]))
    for name, call in CALLS.items():
        events.clear()
        report[name] = {"x": np.asarray(call().x).tolist()} | {
            kind: events[f"/jax/compilation_cache/cache_{kind}"] for kind in ("hits", "misses")
        }
    print(json.dumps(report))


def _in_new_process(cache, hash_seed):
    settings = {
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "1",
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        # The order of a set of strings must not reach the compiled program.
        "PYTHONHASHSEED": str(hash_seed),
    }
    command, root = [sys.executable, "-m", __name__], Path(__file__).parents[2]
    output = subprocess.check_output(command, cwd=root, env=os.environ | settings, timeout=300)
    return json.loads(output)


def test_a_second_process_compiles_nothing(tmp_path):
    first, second = (_in_new_process(tmp_path, hash_seed) for hash_seed in (1, 2))
    for name, solution in SOLUTIONS.items():
        assert first[name]["misses"] > 0, name
        assert second[name]["misses"] == 0, name
        assert second[name]["hits"] >= first[name]["misses"], name
        np.testing.assert_allclose(second[name]["x"], solution, atol=1e-6)


if __name__ == "__main__":
    _report()
