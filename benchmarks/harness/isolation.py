"""Run many tasks in subprocesses, so that one that hangs or crashes costs only itself."""

import signal
import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from benchmarks.harness import journal
from benchmarks.harness.runtime import SPAWN, configure_jax

# Enough to spread the cost of importing JAX, few enough that compiled code does not pile up.
TASKS_PER_PROCESS = 8

# Limits are in the processor's time, which other work on the machine does not use up. A task that
# hangs without using any is stopped after this many times as long on the clock.
PATIENCE = 30


@dataclass(frozen=True)
class Failure:
    """Stands for the result of a task that gave none."""

    kind: str  # TIMEOUT, CRASH or ERROR
    detail: str = ""


def run_isolated(function, tasks, report, *, time_limit, jobs=1):
    """Call `report(task, function(task))` as each task ends, with a `Failure` if it gave no result.

    `function` must be picklable. Each task has `time_limit` seconds, and `jobs` processes run at a
    time. Calls of `report` never overlap.
    """
    lock = threading.Lock()

    def run_group(group):
        pending = deque(group)
        while pending:
            for result in _results(function, list(pending), time_limit):
                with lock:
                    task = pending.popleft()
                    journal.keep("record", task=journal.names(task), result=result)
                    report(task, result)

    groups = [tasks[i : i + TASKS_PER_PROCESS] for i in range(0, len(tasks), TASKS_PER_PROCESS)]
    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(run_group, groups))


def _results(function, tasks, time_limit):
    """The results of one subprocess, up to and including the task that it does not survive."""
    receiver, sender = SPAWN.Pipe(duplex=False)
    process = SPAWN.Process(target=_work, args=(function, tasks, sender, time_limit), daemon=True)
    process.start()
    # With our copy closed, the death of the child shows as the end of the pipe.
    sender.close()
    try:
        for _ in tasks:
            if not receiver.poll(PATIENCE * time_limit):
                yield Failure("TIMEOUT")
                return
            yield receiver.recv()
    except EOFError:
        process.join()
        late = process.exitcode == -signal.SIGPROF
        yield Failure("TIMEOUT") if late else Failure("CRASH", f"exit code {process.exitcode}")
    finally:
        process.kill()
        process.join()
        receiver.close()


def _work(function, tasks, sender, time_limit):
    configure_jax()
    for task in tasks:
        signal.setitimer(signal.ITIMER_PROF, time_limit)
        try:
            result = function(task)
        except Exception as error:
            result = Failure("ERROR", f"{type(error).__name__}: {error}")
        sender.send(result)
