"""What a sweep does for each problem, and how many problems it takes on at once."""

import math
from typing import Any, Protocol

import jax

from jaxopt_degen.runtime.batching.pool import power_below
from jaxopt_degen.runtime.tracing.program import Program
from jaxopt_degen.settings import Settings
from jaxopt_degen.solution import Solution
from jaxopt_degen.trees import PyTree

# Problems are built a block at a time, since their data can be far larger than their parameters.
# A block holds about this many numbers of data, or as many in the Newton matrices that
# differentiating it would form.
_BLOCK_ENTRIES = 2**24

# A chunk whose iteration computes this many numbers takes a core up to a tenth of a second: long
# beside a call from Python, short beside a user's patience, and cheap to pad when nearly empty.
_CHUNK_WORK = 2**21

# A short sweep copies data into its spare rows, and this much takes about as long as a call from
# Python. With fewer rows than the second number, the calls would cost more.
_PADDED_ENTRIES = 2**17
_FEWEST_FOR_DATA = 256

# The numbers that an iteration computes on the smallest problem, and the iterations over which
# the cost of building a problem is spread.
_SOLVER_WORK = 128
_USUAL_ITERATIONS = 10

# A chunk ends with its slowest problem. A sweep of many chunks for each core makes them this much
# larger, so that the rare problem which runs to `max_iter` costs little.
_LONG_CHUNK = 8

# However heavy the problems are, a pool needs a few for each of its vector's lanes.
_FEWEST_ON_CPU = 32

# A problem on a path is solved alone, which takes about this many times as long as in a pool.
_ALONE = 16


class Job(Protocol):
    """A pytree that holds what the problems of a sweep share."""

    @property
    def build(self) -> Program:
        """Makes the `Flattened` problem of one slice of the parameters."""

    @property
    def settings(self) -> Settings: ...

    def __call__(self, param: PyTree, warm_start: PyTree, max_iter: Any = None) -> Solution:
        """Solve one problem, with this `max_iter` if any in place of the settings'."""


def block_size(job: Job, params: PyTree) -> int:
    """The most problems that a device should hold at once."""
    model = job.build.outputs.model
    dense = (model.x0.size + model.row_count) ** 2
    formed = model.with_hessian()
    is_dense = formed.analysis is None and not formed.why_approximate
    matrices = dense if is_dense else model.matrix_entries
    return max(1, _BLOCK_ENTRIES // max(matrices, _entries(job, params)))


def chunk_capacity(job: Job, params: PyTree, share: int, on_cpu: bool) -> int:
    """The rows to compile for, when each core or device has `share` problems to solve.

    For all but heavy problems and very long sweeps it does not depend on `share`, so that one
    compilation serves every count.
    """
    usual = _usual_capacity(job, params)
    if share >= _LONG_CHUNK**2 * usual:
        usual *= _LONG_CHUNK
    needed = 2 ** (share - 1).bit_length()
    capacity = max(usual, min(needed, _FEWEST_ON_CPU) if on_cpu else needed)
    return min(capacity, power_below(_BLOCK_ENTRIES / _entries(job, params)))


def path_capacity(job: Job, params: PyTree) -> int:
    """The points of a path that one call takes."""
    return max(1, _usual_capacity(job, params) // _ALONE)


def _usual_capacity(job: Job, params: PyTree) -> int:
    """The rows of a chunk that does `_CHUNK_WORK` in an iteration, and is cheap to pad."""
    parts = jax.tree.leaves(job.build.outputs, is_leaf=lambda part: isinstance(part, Program))
    functions = sum(part.work for part in parts if isinstance(part, Program))
    work = _SOLVER_WORK + functions + _entries(job, params) + job.build.work / _USUAL_ITERATIONS
    padded = max(_PADDED_ENTRIES / _entries(job, params), _FEWEST_FOR_DATA)
    return power_below(min(_CHUNK_WORK / work, padded))


def _entries(job: Job, params: PyTree) -> int:
    """About how many numbers one problem holds while it is solved."""
    model = job.build.outputs.model
    data = sum(leaf.size for leaf in jax.tree.leaves(model))
    given = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(params))
    return max(data, given, model.matrix_entries, 4 * job.settings.loop.history)
