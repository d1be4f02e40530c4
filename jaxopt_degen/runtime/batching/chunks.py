"""A sweep driven from Python: threads take chunks of it through one compiled program.

A call of a compiled program keeps one core of each device busy, so threads fill the other cores.
Between chunks there is room for a progress bar and for Ctrl-C.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_degen.runtime.batching import hosts
from jaxopt_degen.runtime.batching.blocks import shared_out
from jaxopt_degen.runtime.batching.devices import delivered
from jaxopt_degen.runtime.batching.job import Job, chunk_capacity, path_capacity
from jaxopt_degen.runtime.batching.path import follow, initial_state
from jaxopt_degen.runtime.batching.pool import PADDING
from jaxopt_degen.runtime.batching.progress import ProgressBar
from jaxopt_degen.runtime.batching.rows import Chunk, Table, count_of, empty_results, paste
from jaxopt_degen.runtime.tracing.compilation import compiled_ahead
from jaxopt_degen.runtime.tracing.threads import awaited, usable_cores, workers
from jaxopt_degen.solution import Solution
from jaxopt_degen.trees import PyTree

# One thread moves a chunk to an accelerator while the other's is solved.
_ACCELERATOR_THREADS = 2

# A chunk filled to less than one part in this many would not fill the lanes of its pool.
_POOLS_IN_CHUNK = 32

# Data of up to this size go to the device quicker with each call than by a `device_put`.
_SMALL_BYTES = 2**16

# Chunks waiting for each thread: enough that none idles while an earlier, slow chunk is awaited.
_QUEUED = 256


def in_chunks(
    job: Job, params: PyTree, starts: PyTree, devices: Sequence[Any], progress: bool | None
) -> Solution:
    """Solve independent problems on `devices`, which may belong to several processes."""
    count, local = count_of(params), _local(devices)
    owned = hosts.shares(count, devices)
    if len(owned) > 1:
        hosts.check_agreement((job, params, starts))
    results = _on_this_host(job, params, starts, owned[jax.process_index()], local, progress)
    if len(owned) > 1:
        hosts.exchange(results, owned)
    return delivered(results, local)


def along_path(
    job: Job, params: PyTree, start: PyTree, devices: Sequence[Any], progress: bool | None
) -> Solution:
    """Solve problems in order. Every process follows the whole path, on one of its devices."""
    count, local = count_of(params), _local(devices)
    table, capacity = Table(params), path_capacity(job, params)
    device, tiny = _on_one(local[0]), job.build.outputs.model.is_tiny
    job, state = _placed((job, initial_state(job, start)), device)
    forms = job, state, table.shapes(capacity), jax.ShapeDtypeStruct((capacity,), bool)
    program = compiled_ahead(follow, tiny, forms, (device,) * len(forms))
    results = empty_results(program.results[1], count)

    def solve(chunk: Chunk) -> Solution:
        nonlocal state
        state, solved = program(job, state, table.cut(chunk), chunk.live())
        return solved

    _run(solve, _chunks(range(count), capacity, 1, capacity), results, workers(1), count, progress)
    return delivered(results, local)


def _on_this_host(
    job: Job,
    params: PyTree,
    starts: PyTree,
    mine: range,
    devices: Sequence[Any],
    progress: bool | None,
) -> Solution:
    """Room for all results, with the rows of `mine` filled in."""
    on_cpu = devices[0].platform == "cpu"
    threads = -(-usable_cores() // len(devices)) if on_cpu else _ACCELERATOR_THREADS
    capacity = chunk_capacity(job, params, -(-len(mine) // (threads * len(devices))), on_cpu)
    table, height = Table((params, starts)), len(devices) * capacity
    whole, rows = _shardings(devices)
    tiny, job = job.build.outputs.model.is_tiny, _placed(job, whole)
    forms = job, table.shapes(height), jax.ShapeDtypeStruct((height,), bool)
    program = compiled_ahead(_solve_chunk, tiny, forms, (whole, rows, rows))
    if program.runs_alone and on_cpu and len(devices) > 1:
        return _on_this_host(job, params, starts, mine, devices[:1], progress)
    threads = 1 if program.runs_alone else threads

    def solve(chunk: Chunk) -> Solution:
        return program(job, table.cut(chunk), chunk.live())

    results = empty_results(program.results, count_of(params))
    chunks = _chunks(mine, _chunk_size(len(mine), threads, height), len(devices), capacity)
    _run(solve, chunks, results, workers(threads, not program.runs_alone), len(mine), progress)
    return results


def _solve_chunk(job: Job, batch: PyTree, live: Array) -> Solution:
    def solve(job: Job, rows: PyTree) -> Solution:
        return jax.vmap(lambda one: job(*one))(rows)

    limits = jnp.where(live, job.settings.max_iter, PADDING)
    mesh = jax.typeof(live).sharding.mesh
    return (solve if mesh.empty else shared_out(solve, mesh))(job, (*batch, limits))


def _local(devices: Sequence[Any]) -> list[Any]:
    return [device for device in devices if device.process_index == jax.process_index()]


def _shardings(devices: Sequence[Any]) -> tuple[Any, Any]:
    """How to put an array whole on every device, and how to deal out its rows."""
    if len(devices) == 1:
        return (_on_one(devices[0]),) * 2
    mesh = Mesh(np.array(devices), "problems")
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("problems"))


def _on_one(device: Any) -> Any:
    # Newer versions of JAX deprecate the class, and older ones lack the function.
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def _placed(tree: PyTree, sharding: Any) -> PyTree:
    """The arrays that all chunks share, moved once."""

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) and getattr(leaf, "nbytes", 0) <= _SMALL_BYTES:
            return leaf
        spans_hosts = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
        return jax.device_put(leaf.addressable_data(0) if spans_hosts else leaf, sharding)

    return jax.tree.map(place, tree)


def _chunk_size(count: int, threads: int, height: int) -> int:
    """As few chunks as give every thread the same number of problems."""
    rounds = max(1, -(-count // (threads * height)))
    return max(1, height // _POOLS_IN_CHUNK, -(-count // (threads * rounds)))


def _chunks(problems: range, size: int, devices: int, capacity: int) -> Iterator[Chunk]:
    for start in range(0, len(problems), size):
        yield Chunk.within(problems, problems[start : start + size], devices, capacity)


def _run(
    solve: Callable[[Chunk], Solution],
    chunks: Iterator[Chunk],
    results: Any,
    threads: contextlib.AbstractContextManager[Callable[..., Future[Any]]],
    count: int,
    progress: bool | None,
) -> None:
    """Fill in `results`. One thread takes the chunks in order."""

    def work(chunk: Chunk) -> tuple[int, int]:
        paste(results, chunk, solve(chunk))
        success = results.success[chunk.problems.start : chunk.problems.stop]
        return len(success), len(success) - int(np.count_nonzero(success))

    with threads as submit, contextlib.closing(ProgressBar(count, progress)) as bar:
        pending: collections.deque[Future[tuple[int, int]]] = collections.deque()

        def collect(leave: int) -> None:
            while len(pending) > leave:
                bar.advance(*awaited(pending.popleft(), lambda: bar.advance(0, 0)))

        queued = _QUEUED * usable_cores()
        for chunk in chunks:
            pending.append(submit(work, chunk))
            collect(queued)
        collect(0)
