"""What `vmap` does to a solve: feed the batch through a pool of lanes that fits in the cache.

The pool iterates until most of its lanes have finished, writes out their results, and gives them
the next problems. A slow problem so keeps one lane busy and delays no other.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_degen import vm
from jaxopt_degen.linalg.dense import suits_kernel
from jaxopt_degen.model import Model
from jaxopt_degen.runtime.batching.lanes import Lanes
from jaxopt_degen.settings import AnyLoop
from jaxopt_degen.solvers.loop import checked
from jaxopt_degen.solvers.run import Outcome, Task
from jaxopt_degen.trees import blank, record

# A CPU's pool holds about this many matrix entries, so that an iteration stays in the L2 cache.
_CPU_ENTRIES = 2**15

# Other devices are limited by memory, and want as many lanes as it holds.
_ACCELERATOR_ENTRIES = 2**26

# With this many lanes, launching a kernel is a small part of its time even for a tiny problem.
_MOST_CPU_LANES = 256

# Up to this many matrix entries in a problem, vectorizing across lanes beats doing it within one.
_LANES_LAST_ENTRIES = 600

# Sparse problems are long, so a pool of them is one of the widest vectors. Beyond this many entries
# each, that takes too much memory, and one problem fills the vector units by itself.
_VECTOR_BYTES = 64
_MOST_SPARSE_ENTRIES = 2**21

# Lanes are refilled when no more than this share is still running. Refilling costs about half an
# iteration of the whole pool, so it should not be done for a few lanes.
_REFILL_SHARE = 0.25

# The `max_iter` of tasks that only fill a batch. Their outcomes mean nothing.
PADDING = -(2**31)


def pooled(loop: AnyLoop, task: Task) -> Outcome:
    """`loop(task)`: in the kernel's machine if that takes it, and otherwise a batch in a pool."""

    def drain(count: int, varies: tuple[Task], batch: tuple[Task]) -> Outcome:
        axes = jax.tree.map(lambda flag: 0 if flag else None, varies[0])
        return jax.vmap(checked, (axes, 0))(*batch, _drain(loop, count, *varies, *batch))

    def solve(task: Task) -> Outcome:
        run = functools.partial(jax.jit(loop.__call__), task)  # Traced once, for both its uses.
        nothing = blank(run)
        return lax.cond(task.max_iter == PADDING, lambda: nothing, run)

    return vm.run(solve, task, batched=drain)


@custom_vmap
def in_any_lane(flag: Array) -> Array:
    """One flag for all lanes of a `vmap`, so that a `cond` on it stays a branch."""
    return flag


@in_any_lane.def_vmap
def _(count: int, varies: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags)), False


@record
class _Pool:
    """The state of a batch that is being solved.

    Attributes:
        runs: The run in each lane.
        busy: Which lanes hold a problem that has not finished.
        problems: The place in the batch of each lane's problem; past its end for a spare lane.
        issued: How many problems have been given a lane.
        outcomes: The results for the whole batch.
    """

    runs: Any
    busy: Array
    problems: Array
    issued: Array
    outcomes: Outcome


def choose_lanes(count: int, model: Model) -> Lanes:
    """How many of `count` problems to run together, and along which axis."""
    entries = model.matrix_entries
    if jax.default_backend() != "cpu":
        return Lanes(max(1, min(count, _ACCELERATOR_ENTRIES // entries)), 0)
    vector = _VECTOR_BYTES // model.x0.dtype.itemsize
    if model.analysis is not None:
        return Lanes(min(count, vector) if entries <= _MOST_SPARSE_ENTRIES else 1, -1)
    lanes = power_below(min(_CPU_ENTRIES // entries, _MOST_CPU_LANES))
    if suits_kernel(model.x0.size, model.constraints):
        return Lanes(min(count, max(vector, lanes)), -1)
    return Lanes(min(count, lanes), -1 if entries <= _LANES_LAST_ENTRIES else 0)


def power_below(number: float) -> int:
    """The largest power of two that is at most `number`, and at least 1."""
    return 2 ** (max(1, int(number)).bit_length() - 1)


def _drain(loop: AnyLoop, count: int, varies: Task, batch: Task) -> Outcome:
    """Solve every task of the batch."""
    one = jax.tree.map(
        lambda leaf, flag: jax.ShapeDtypeStruct(leaf.shape[flag:], leaf.dtype), batch, varies
    )
    run = jax.eval_shape(loop.start, one)
    outcomes = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), run.outcome)
    if count == 0:
        return outcomes
    lanes = choose_lanes(count, one.model)
    places = jnp.arange(1, count + 1, dtype=jnp.int32)
    wanted = jnp.max(jnp.where(batch.max_iter == PADDING, 0, places))

    def serve(pool: _Pool) -> _Pool:
        free = ~pool.busy
        problems = jnp.where(
            free, pool.issued + jnp.cumsum(free, dtype=jnp.int32) - 1, pool.problems
        )
        issued = pool.issued + jnp.sum(free, dtype=jnp.int32)
        occupied = problems < wanted

        def fetch(leaf: Array, flag: bool) -> Array:
            return jnp.moveaxis(leaf.at[problems].get(mode="clip"), 0, lanes.axis) if flag else leaf

        tasks = jax.tree.map(fetch, batch, varies)
        fresh = lanes.map(loop.start, free & occupied, (tasks,), (varies,))
        runs = jax.tree.map(functools.partial(lanes.where, free), fresh, pool.runs)
        leftover = jnp.where(issued < wanted, int(_REFILL_SHARE * lanes.count), 0)

        def busy(runs: Any) -> Array:
            return occupied & loop.running(runs)

        runs = lax.while_loop(
            lambda runs: jnp.sum(busy(runs)) > leftover,
            lambda runs: lanes.map(loop.advance, busy(runs), (tasks, runs), (varies, True)),
            runs,
        )

        # An unfinished lane writes too, and writes again when it has finished.
        def store(results: Array, leaf: Array) -> Array:
            return results.at[problems].set(jnp.moveaxis(leaf, lanes.axis, 0), mode="drop")

        outcomes = jax.tree.map(store, pool.outcomes, runs.outcome)
        return _Pool(runs, busy(runs), problems, issued, outcomes)

    empty = _Pool(
        runs=jax.tree.map(lambda leaf: jnp.zeros(lanes.shape(leaf.shape), leaf.dtype), run),
        busy=jnp.zeros(lanes.count, bool),
        problems=jnp.zeros(lanes.count, jnp.int32),
        issued=jnp.int32(0),
        outcomes=outcomes,
    )
    return lax.while_loop(lambda p: (p.issued < wanted) | jnp.any(p.busy), serve, empty).outcomes
