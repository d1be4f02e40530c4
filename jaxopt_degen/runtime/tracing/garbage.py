"""Keep Python's garbage collector from walking, again and again, the programs being built.

Tracing and lowering make hundreds of thousands of objects that all stay alive, and the collector
would take a fifth of their time. It is made rare, not turned off, since a solve may call back into
Python for hours.
"""

import contextlib
import gc
import threading
from collections.abc import Iterator

# More new objects than the first call of a small problem keeps, and some hundred megabytes at most.
_NEW_OBJECTS = 1_000_000


class _Collector:
    """The threshold belongs to the process, so the last call to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._calls = 0
        self._usual = 0

    @contextlib.contextmanager
    def rarely(self) -> Iterator[None]:
        with self._lock:
            self._calls += 1
            if self._calls == 1:
                self._usual = gc.get_threshold()[0]
                if 0 < self._usual < _NEW_OBJECTS:
                    gc.set_threshold(_NEW_OBJECTS)
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if self._calls == 0 and gc.get_threshold()[0] == _NEW_OBJECTS:
                    gc.set_threshold(self._usual)


rarely_collecting = _Collector().rarely
