"""Time calls, keeping compilation apart."""

import contextlib
import time
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Timing:
    """The seconds of a first call, which compiles, and of the best later one; and the result."""

    first: float
    best: float
    result: Any


def timed(call, clock=time.perf_counter):
    """The seconds until the result of `call()` is ready, and that result."""
    import jax

    start = clock()
    result = jax.block_until_ready(call())
    return clock() - start, result


def best_of(call, repeats) -> Timing:
    """Time a first call and `repeats` more."""
    seconds = []
    for _ in range(1 + repeats):
        # Holding the last result during the next call would double the peak memory.
        result = None
        elapsed, result = timed(call)
        seconds.append(elapsed)
    return Timing(seconds[0], min(seconds[1:]), result)


def in_turns(calls, repeats) -> list[Timing]:
    """`best_of` for rivals, which take turns so that a change in the machine's speed meets all."""
    firsts = list(map(timed, calls))
    later = zip(*([timed(call)[0] for call in calls] for _ in range(repeats)), strict=True)
    return [Timing(first, min(t), result) for (first, result), t in zip(firsts, later, strict=True)]


@contextlib.contextmanager
def compilations():
    """Yields a list that gains the seconds of each XLA compilation inside the block."""
    import jax.monitoring

    durations = []

    def listen(event, seconds, **_details):
        if event == "/jax/core/compile/backend_compile_duration":
            durations.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield durations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
