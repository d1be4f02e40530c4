"""Control of the process that a measurement runs in."""

import multiprocessing
import os
import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

# A forked child would inherit its parent's compiled code, memory and threads' locks.
SPAWN = multiprocessing.get_context("spawn")

# In the environment, so that the processes which a command starts use its device too.
_DEVICE = "BENCHMARK_DEVICE"


def pin_to_one_core():
    """Keep this process and its children on the first core they may use (`taskset` picks it)."""
    if "jax" in sys.modules or "numpy" in sys.modules:
        raise RuntimeError("Pin before importing JAX or NumPy: their threads would not be pinned.")
    if not hasattr(os, "sched_setaffinity"):
        print("Cannot pin on this system: times may use several cores.", file=sys.stderr)
        return
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def use_device(platform):
    """Have `configure_jax` choose this platform, if JAX has it."""
    # In a process of its own, since this one may have yet to pin itself.
    look = [sys.executable, "-c", f"import jax; jax.devices({platform!r})"]
    if platform != "cpu" and subprocess.run(look, capture_output=True).returncode:
        raise RuntimeError(f"JAX finds no {platform} device. Install its plugin for JAX.")
    os.environ[_DEVICE] = platform


def configure_jax():
    """Use float64 as the peers do, the chosen device, and no compiled code from earlier runs."""
    import jax

    jax.config.update("jax_enable_x64", True)
    platform = os.environ.get(_DEVICE, "cpu")
    jax.config.update("jax_platforms", "cpu" if platform == "cpu" else f"{platform},cpu")
    jax.config.update("jax_enable_compilation_cache", False)


def in_fresh_process(function, *args):
    """The result of a module-level `function`, called in a new interpreter."""
    with ProcessPoolExecutor(1, mp_context=SPAWN, initializer=configure_jax) as pool:
        return pool.submit(function, *args).result()


def peak_memory():
    """The largest resident set that this process has had, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def resident_memory():
    """The resident set in bytes, or its peak on a system that does not tell."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    except OSError:
        return peak_memory()
