"""Run JAX in other threads, so that this one can take a Ctrl-C while XLA compiles or computes."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# Seconds between looks for a Ctrl-C, which does not end a wait on every system.
_POLL = 0.1


@contextlib.contextmanager
def workers(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """Yields `submit` for threads that have this thread's precision and default device.

    Leaving drops the calls that have not begun, and does not wait for those that have.
    """
    x64 = jax.config.read("jax_enable_x64")
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(function: Callable[..., T], *args: Any) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    def submit(*call: Any) -> Future[Any]:
        if threading.main_thread().is_alive():
            return pool.submit(run, *call)
        # Python starts no pool once the main thread has ended, though other threads may go on.
        done: Future[Any] = Future()
        done.set_result(run(*call))
        return done

    pool = ThreadPoolExecutor(count, thread_name_prefix="jaxopt_degen")
    try:
        yield submit
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def awaited(future: Future[T], meanwhile: Callable[[], None] = lambda: None) -> T:
    """The result of `future`, with a call of `meanwhile` several times a second until then."""
    while not wait([future], _POLL).done:
        meanwhile()
    return future.result()
