"""A sweep as one JAX program, for use under transformations and on arrays that span hosts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxopt_degen.runtime.batching.job import Job, block_size
from jaxopt_degen.runtime.batching.path import follow, initial_state
from jaxopt_degen.runtime.batching.rows import count_of
from jaxopt_degen.runtime.tracing.compilation import widely_compiled
from jaxopt_degen.solution import Solution
from jaxopt_degen.trees import PyTree, record, static


@record
class _StaticMesh:
    mesh: Any = static()


def in_one_program(
    job: Job, params: PyTree, starts: PyTree, path: bool, devices: Sequence[Any] | None
) -> Solution:
    """The sweep, shared out over `devices` or else over the mesh that its arguments are on."""
    params, starts = jax.tree.map(jnp.asarray, (params, starts))
    tiny = job.build.outputs.model.is_tiny
    if path:
        return widely_compiled(_along_path, tiny)(job, params, starts)
    mesh = _mesh_of(params) if devices is None else Mesh(np.array(devices), "problems")
    return widely_compiled(_over_mesh, tiny)(job, (params, starts), _StaticMesh(mesh))


def shared_out(solve: Callable[[Job, PyTree], Solution], mesh: Any) -> Callable[..., Solution]:
    """`solve(job, batch)` on each device of `mesh`, for its share of the batch."""
    rows, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    # The pool's loops start from constants, which the check would take to be alike on all devices.
    return jax.shard_map(solve, mesh=mesh, in_specs=(whole, rows), out_specs=rows, check_vma=False)


def _along_path(job: Job, params: PyTree, start: PyTree) -> Solution:
    return follow(job, initial_state(job, start), params, jnp.ones(count_of(params), bool))[1]


def _mesh_of(params: PyTree) -> AbstractMesh | None:
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(params)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    # Within the caller's own `shard_map`, the problems are shared out already.
    return None if mesh is None or mesh.manual_axes else mesh


def _over_mesh(job: Job, batch: PyTree, wrapped: _StaticMesh) -> Solution:
    mesh, count = wrapped.mesh, count_of(batch)
    if mesh is None or count == 0:
        return _in_blocks(job, batch)
    typed = tuple(
        name
        for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True)
        if kind == AxisType.Explicit
    )

    def placed(tree: PyTree, *axes: Any) -> PyTree:
        """Along explicit axes JAX moves nothing unless it is told to."""
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.sharding.reshard(tree, sharding) if typed else tree

    spare = -count % mesh.size
    if spare:
        last = np.minimum(np.arange(count + spare), count - 1)
        batch = jax.tree.map(lambda leaf: leaf[last], placed(batch))
    solutions = shared_out(_in_blocks, mesh)(placed(job), placed(batch, typed))
    return jax.tree.map(lambda leaf: leaf[:count], placed(solutions)) if spare else solutions


def _in_blocks(job: Job, batch: PyTree) -> Solution:
    solve_block = jax.jit(jax.vmap(lambda one: job(*one)))
    count = count_of(batch)
    blocks = -(-count // block_size(job, batch[0]))
    if blocks <= 1:
        return solve_block(batch)
    size = -(-count // blocks)

    # The last block overlaps the one before it, so that nothing is padded or copied.
    def solve_next(results: Solution, start: Array) -> tuple[Solution, None]:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
        paste = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(paste, results, solve_block(jax.tree.map(cut, batch))), None

    block = jax.eval_shape(solve_block, jax.tree.map(lambda leaf: leaf[:size], batch))
    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), block)
    return lax.scan(solve_next, empty, jnp.minimum(jnp.arange(0, count, size), count - size))[0]
