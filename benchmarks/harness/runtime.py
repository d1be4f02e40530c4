"""Control of the process that a measurement runs in."""

import multiprocessing
import os
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

# A forked child would inherit its parent's compiled code, memory and threads' locks.
SPAWN = multiprocessing.get_context("spawn")


def pin_to_one_core():
    """Keep this process and its children on the first core they may use (`taskset` picks it)."""
    if "jax" in sys.modules or "numpy" in sys.modules:
        raise RuntimeError("Pin before importing JAX or NumPy: their threads would not be pinned.")
    if not hasattr(os, "sched_setaffinity"):
        print("Cannot pin on this system: times may use several cores.", file=sys.stderr)
        return
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def configure_jax():
    """Use float64 on the CPU, as the peers do, and no compiled code from earlier runs."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)


def in_fresh_process(function, *args):
    """The result of a module-level `function`, called in a new interpreter."""
    with ProcessPoolExecutor(1, mp_context=SPAWN, initializer=configure_jax) as pool:
        return pool.submit(function, *args).result()


def peak_memory():
    """The largest resident set that this process has had, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
