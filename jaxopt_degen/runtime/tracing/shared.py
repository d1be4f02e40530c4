"""A compiled program that several threads may call."""

import contextlib
import math
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax

from jaxopt_degen.runtime.tracing.threads import awaited, workers

_CALLBACK = re.compile(r"custom_call @xla_(ffi_)?python_\w+_callback")
_LAPACK_OPERAND = re.compile(r"custom_call @lapack_.* : \(tensor<((?:\d+x)+)")

# Before this version, LAPACK on a batch of matrices blocks one of XLA's threads while it waits for
# the others. With one such call for each core, none is left to do the work and the process hangs.
_LAPACK_MENDED = (0, 12)

_one_at_a_time = threading.RLock()


class SharedProgram:
    """Calls return when their results are ready.

    Attributes:
        results: The shapes of what a call returns.
        runs_alone: Whether calls take turns, since they might hang side by side, or call back into
            Python code that does not expect threads.
    """

    def __init__(self, lowered: jax.stages.Lowered) -> None:
        text = lowered.as_text()
        self.runs_alone = bool(_CALLBACK.search(text)) or _may_hang(text)
        self.results = lowered.out_info
        self._compiled = lowered.compile()

    def __call__(self, *args: Any) -> Any:
        with _one_at_a_time if self.runs_alone else contextlib.nullcontext():
            return jax.block_until_ready(self._compiled(*args))


@jax.tree_util.register_static
class Compilation:
    """Compiles once, in another thread. After a Ctrl-C it goes on, and serves the next call."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._future: Future[SharedProgram] | None = None

    def get(self, lower: Callable[[], jax.stages.Lowered]) -> SharedProgram:
        with self._lock:
            future = self._future
            if future is not None and not _has_failed(future):
                return awaited(future)
            with workers(1) as submit:
                self._future = future = submit(SharedProgram, lower())
                return awaited(future)


def _has_failed(future: Future[Any]) -> bool:
    return future.done() and (future.cancelled() or future.exception() is not None)


def _may_hang(text: str) -> bool:
    shapes = (map(int, found.split("x")[:-3]) for found in _LAPACK_OPERAND.findall(text))
    return jax.__version_info__ < _LAPACK_MENDED and any(math.prod(batch) > 1 for batch in shapes)
