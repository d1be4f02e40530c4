"""Run the work of a derivative in the kernel's machine, or else a block of lanes at a time.

Either way a branch or a turn of a loop runs only if a lane needs it, and the matrices of a batch
are never all in memory. Problems take about equally long here, so there is no pool to refill.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_degen import vm
from jaxopt_degen.linalg.dense import suits_kernel
from jaxopt_degen.model import Model
from jaxopt_degen.runtime.batching.lanes import Lanes
from jaxopt_degen.runtime.batching.pool import choose_lanes
from jaxopt_degen.trees import PyTree, repeat

# The kernel copies a sparse factor for each right-hand side, up to this many entries in all.
_SHARED_ENTRIES = 2**24

_Function = Callable[[Model, PyTree, PyTree], PyTree]

# Which leaves of the arguments have a batch axis.
_Axis = tuple[bool, ...]


def blockwise(function: _Function, axes: tuple[_Axis, ...] = ()) -> _Function:
    """`function(model, place, vector)`, which nothing may differentiate.

    `model` and `place` decide the matrices, so lanes that differ only in `vector` can share them.
    `axes` are those that have been mapped already, the outermost first.
    """
    mapped = custom_vmap(functools.partial(_run, function, axes))

    @mapped.def_vmap
    def rule(_: int, varies: list[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        results = blockwise(function, (tuple(jax.tree.leaves(varies)), *axes))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return mapped


# JAX batches a linear solve several times over, and `jit` has it traced once.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(function: _Function, axes: tuple[_Axis, ...], *args: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(args)
    model = _one_lane(args, axes)[0]
    fixed = len(jax.tree.leaves(args[:2]))
    shares = [not any(flags[:fixed]) for flags in axes]

    # The machine makes one batch of all axes, and would copy each problem for each of its vectors.
    # So one kind of axis is a loop: the vectors', or the problems' if it pays to share factors.
    in_kernel = model.analysis is not None or suits_kernel(model.x0.size, model.constraints)
    loops = [len(set(shares)) > 1 and shared == in_kernel for shared in shares]

    def mapped(depth: int, *leaves: Array) -> PyTree:
        if depth == len(axes):
            return _in_machine(function, *jax.tree.unflatten(structure, leaves))
        flags, inner = axes[depth], functools.partial(mapped, depth + 1)
        if not loops[depth]:
            return jax.vmap(inner, tuple(0 if flag else None for flag in flags))(*leaves)
        varying = {k: leaf for k, leaf in enumerate(leaves) if flags[k]}
        return lax.map(lambda one: inner(*(one.get(k, v) for k, v in enumerate(leaves))), varying)

    return mapped(0, *leaves)


@functools.partial(jax.jit, static_argnums=0)
def _in_machine(function: _Function, *args: PyTree) -> PyTree:
    return vm.run(function, *args, batched=functools.partial(_in_blocks, function))


def _in_blocks(function: _Function, count: int, varies: PyTree, args: PyTree) -> PyTree:
    one = _one_lane(args, (tuple(jax.tree.leaves(varies)),))
    shapes = jax.eval_shape(function, *one)
    results = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
    if count == 0:
        return results
    lanes = _lanes(count, one[0], shared=not any(jax.tree.leaves(varies[:2])))

    # The last block overlaps the one before it, so that nothing is padded.
    def run_block(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        done, results = carry
        start = jnp.minimum(done, count - lanes.count)

        def cut(leaf: Array, flag: bool) -> Array:
            if not flag:
                return leaf
            return jnp.moveaxis(lax.dynamic_slice_in_dim(leaf, start, lanes.count), 0, lanes.axis)

        def paste(whole: Array, part: Array) -> Array:
            part = jnp.moveaxis(part, lanes.axis, 0)
            return lax.dynamic_update_slice_in_dim(whole, part, start, 0)

        live = jnp.ones(lanes.count, bool)
        block = lanes.map(function, live, jax.tree.map(cut, args, varies), varies)
        return done + lanes.count, jax.tree.map(paste, results, block)

    return repeat(lambda carry: carry[0] < count, run_block, (jnp.int32(0), results))[1]


def _one_lane(args: PyTree, axes: tuple[_Axis, ...]) -> Any:
    """The shapes of `args` without these axes."""
    leaves, structure = jax.tree.flatten(args)
    shapes = [
        jax.ShapeDtypeStruct(leaf.shape[sum(flags[k] for flags in axes) :], leaf.dtype)
        for k, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, shapes)


def _lanes(count: int, model: Model, shared: bool) -> Lanes:
    lanes = choose_lanes(count, model)
    if not shared:
        return lanes
    # Every block factors the matrix again, so blocks are as long as they can be.
    most = count if model.analysis is None else _SHARED_ENTRIES // model.matrix_entries
    return Lanes(max(lanes.count, min(count, most)), lanes.axis)
