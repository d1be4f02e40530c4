"""Keep compiled solves for reuse, and release the oldest before they exhaust the process.

XLA maps three regions of memory for each kernel on the CPU, so a solve holds over a thousand. Linux
allows a process 65,530 by default, and past that the compiler crashes it. One `jit` for all
problems would get there after about fifty of them.
"""

import collections
import gc
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

# Where nothing else limits them, this many bound the memory.
_MOST_KEPT = 256

# The rest is left for the next compilation, and for the user's own.
_SHARE_OF_REGIONS = 0.6

_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def kept(key: Hashable, make: Callable[[], Any]) -> Any:
    """The jitted function for `key`, which `make` gives if there is none."""
    with _lock:
        if key not in _kept:
            while _kept and (len(_kept) >= _MOST_KEPT or _is_crowded()):
                _release_oldest_quarter()
            _kept[key] = make()
        _kept.move_to_end(key)
        return _kept[key]


def _release_oldest_quarter() -> None:
    # Several at once, since it takes a collection of garbage to unmap them.
    for _ in range(-(-len(_kept) // 4)):
        _kept.popitem(last=False)[1].clear_cache()
    gc.collect()


def _is_crowded() -> bool:
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_REGIONS * allowed
    except OSError:  # Not Linux.
        return False
