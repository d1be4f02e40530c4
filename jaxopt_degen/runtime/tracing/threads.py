"""Run JAX in other threads, so that this one can take a Ctrl-C while XLA compiles or computes."""

import contextlib
import functools
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# Seconds between looks for a Ctrl-C, which does not end a wait on every system.
_POLL = 0.1


@contextlib.contextmanager
def workers(count: int, lasting: bool = False) -> Iterator[Callable[..., Future[Any]]]:
    """Yields `submit` for threads that have this thread's precision and default device.

    Leaving drops the calls that have not begun, and does not wait for those that have. Threads that
    may compile, or call back into a sweep of their own, must not be the `lasting` ones.
    """
    x64 = jax.config.read("jax_enable_x64")
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(function: Callable[..., T], *args: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    def submit(*call: Any) -> Future[Any]:
        if threading.main_thread().is_alive():
            future = pool.submit(run, *call)
            submitted.add(future)
            return future
        # Python starts no pool once the main thread has ended, though other threads may go on.
        done: Future[Any] = Future()
        done.set_result(run(*call))
        return done

    pool = _lasting_pool(count) if lasting else _new_pool(count)
    submitted: weakref.WeakSet[Future[Any]] = weakref.WeakSet()
    try:
        yield submit
    finally:
        for future in list(submitted):
            future.cancel()
        if not lasting:
            pool.shutdown(wait=False)


def _new_pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="jaxopt_degen")


# New threads take a millisecond to start and to spread over the cores, which a short sweep feels.
_lasting_pool = functools.lru_cache(1)(_new_pool)


def usable_cores() -> int:
    """The cores that this process may run on, and that its container pays for."""
    listed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(listed or 1, _quota() or listed or 1)


@functools.cache
def _quota() -> int | None:
    try:
        allowed, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(allowed) / int(period))
    except (OSError, ValueError):  # Not Linux, or "max" for no limit.
        return None


def awaited(future: Future[T], meanwhile: Callable[[], None] = lambda: None) -> T:
    """The result of `future`, with a call of `meanwhile` several times a second until then."""
    while not wait([future], _POLL).done:
        meanwhile()
    return future.result()
