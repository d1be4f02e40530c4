"""Primitives that the machine lacks, as small functions of those that it has.

An expansion may hold other primitives in `NAMES`, but never in a cycle. Nothing differentiates it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun

from jaxopt_degen.runtime.tracing.equations import primitives
from jaxopt_degen.vm import matrix_expansions
from jaxopt_degen.vm.opcodes import Declined

# The machine follows every entry of every window. A larger convolution is better left to XLA.
_MOST_WINDOW_ENTRIES = 2**18

# Some keys hold a model's jaxprs, which must not pile up.
_CACHED = 512

_Binary = Callable[[Array, Array], Array]


def expansion(equation: JaxprEqn) -> ClosedJaxpr:
    """A jaxpr with the inputs and outputs of an equation whose primitive is in `NAMES`.

    Raises:
        Declined: If it would be too large, or the case is not covered.
    """
    return _traced(
        equation.primitive,
        tuple(atom.aval for atom in equation.invars),
        tuple(variable.aval for variable in equation.outvars),
        tuple(sorted(equation.params.items())),
        jax.enable_x64.value,
    )


@functools.lru_cache(_CACHED)
def _traced(primitive: Primitive, given: Any, wanted: Any, params: Any, x64: bool) -> ClosedJaxpr:
    name = primitive.name
    if name not in NAMES:
        raise Declined(f"it has {name}, which the machine lacks")
    if any(jnp.issubdtype(aval.dtype, jnp.complexfloating) for aval in given):
        raise Declined(f"it has {name} of complex numbers")
    if name in _FACTORIZATIONS and given[0].dtype not in (np.float32, np.float64):
        raise Declined(f"it has {name} of {given[0].dtype}")
    if name == "lu" and not given[0].size:
        raise Declined("it factors an empty matrix")

    def results(*operands: Array) -> Sequence[Array]:
        if not any(aval.size for aval in wanted):
            return [lax.full(aval.shape, 0, aval.dtype) for aval in wanted]
        found = _RULES.get(name, primitive.impl)(*operands, **dict(params))
        return found if primitive.multiple_results else [found]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        closed = jax.make_jaxpr(results)(*given)
    if name in _SPARSE and name in primitives(closed):
        raise Declined(f"it has {name}, which this version of JAX does not expand")
    return closed


def _linear_solve(*operands: Array, const_lengths: Any, jaxprs: Any) -> Sequence[Array]:
    start = const_lengths.matvec + const_lengths.vecmat
    own = operands[start : start + const_lengths.solve]
    return jaxpr_as_fun(jaxprs.solve)(*own, *operands[sum(const_lengths) :])


def _first_extreme(reduce: Callable[..., Array], x: Array, *, axes: Any, index_dtype: Any) -> Array:
    """The index of the first NaN, or if there is none, of the first entry that `reduce` gives."""
    (axis,) = axes
    found = lax.eq(x, lax.expand_dims(reduce(x, axes), axes))
    if x.dtype.kind == "f":
        found = lax.bitwise_or(found, lax.ne(x, x))
    indices = lax.broadcasted_iota(index_dtype, x.shape, axis)
    last = lax.full_like(indices, x.shape[axis] - 1)
    return lax.reduce_min(lax.select(found, indices, last), axes)


def _top_k(x: Array, *, k: int, axis: int) -> Sequence[Array]:
    """In the order of `sort`, where any NaN is largest and the two zeros tie."""
    # Reversing before and after a stable sort puts the first of equal entries first.
    pair = [lax.rev(each, (axis,)) for each in (x, lax.broadcasted_iota(np.int32, x.shape, axis))]
    return [
        lax.slice_in_dim(lax.rev(each, (axis,)), 0, k, axis=axis) for each in lax.sort(pair, axis)
    ]


def _sorts_no_later(a: Array, b: Array) -> Array:
    """`a <= b` with NaN last. JAX clears the signs of zeros and NaNs before it asks this."""
    return lax.bitwise_or(lax.le(a, b), lax.ne(b, b))


def _reaches(length: int) -> list[int]:
    """Joining each entry with the one this far back, in turn, joins it with all before it."""
    return [2**k for k in range((length - 1).bit_length())]


def _cumlogsumexp(x: Array, *, axis: int, reverse: bool) -> Array:
    n = x.shape[axis]
    x = lax.rev(x, (axis,)) if reverse else x
    for reach in _reaches(n):
        done, later = lax.split(x, (reach, n - reach), axis)
        earlier = lax.slice_in_dim(x, 0, n - reach, axis=axis)
        x = lax.concatenate([done, jnp.logaddexp(earlier, later)], axis)
    return lax.rev(x, (axis,)) if reverse else x


def _take(flat: Array, places: Any) -> Array:
    return jnp.take(flat, places, axis=-1, mode="clip")


def _windows(
    x: Array, sizes: Any, strides: Any, padding: Any, base_dilation: Any, window_dilation: Any
) -> Array:
    """The last axes of `x` give way to two: the place of a window, and the place within it."""
    leading = x.shape[: x.ndim - len(sizes)]
    widths = [(*ends, gap - 1) for ends, gap in zip(padding, base_dilation, strict=True)]
    x = lax.pad(x, x.dtype.type(0), [(0, 0, 0)] * len(leading) + widths)
    lengths = x.shape[len(leading) :]
    starts, offsets = np.zeros(1, np.int32), np.zeros(1, np.int32)
    for length, size, stride, gap in zip(lengths, sizes, strides, window_dilation, strict=True):
        along = np.arange(0, length - (size - 1) * gap, stride)
        starts = np.add.outer(starts * length, along).ravel()
        offsets = np.add.outer(offsets * length, gap * np.arange(size)).ravel()
    if math.prod(leading) * starts.size * offsets.size > _MOST_WINDOW_ENTRIES:
        raise Declined("it has a large convolution or sum over windows")
    flat = lax.reshape(x, (*leading, math.prod(lengths)))
    return _take(flat, np.add.outer(starts, offsets).astype(np.int32))


def _window_sum(x: Array, **params: Any) -> Array:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    layout = [params[name] for name in names]
    shape = lax.reduce_window_shape_tuple(x.shape, *layout)
    return lax.reshape(lax.reduce_sum(_windows(x, *layout), (1,)), shape)


def _convolution(x: Array, kernel: Array, **params: Any) -> Array:
    result = jax.eval_shape(functools.partial(lax.conv_general_dilated, **params), x, kernel)
    x_order, kernel_order, result_order = params["dimension_numbers"]
    x = lax.transpose(x, x_order).astype(result.dtype)
    kernel = lax.transpose(kernel, kernel_order).astype(result.dtype)
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    windows = _windows(x, kernel.shape[2:], *(params[name] for name in names))
    # Each group of the batch (b) or of the features (f) has its own share of the outputs (o).
    b, f = params["batch_group_count"], params["feature_group_count"]
    outputs, features = kernel.shape[:2]
    windows = windows.reshape(b, len(x) // b, f, features, *windows.shape[2:])
    kernel = kernel.reshape(b, f, outputs // (b * f), features, windows.shape[-1])
    sums = jnp.einsum("bnfcpw,bfocw->nbfop", windows, kernel)
    ordered = sums.reshape([result.shape[axis] for axis in result_order])
    return lax.transpose(ordered, np.argsort(result_order).tolist())


def _scatter_sub(array: Array, indices: Array, updates: Array, **params: Any) -> Array:
    numbers, mode = params["dimension_numbers"], params["mode"]
    return lax.scatter_add(array, indices, lax.neg(updates), numbers, mode=mode)


def _scatter(join: _Binary, array: Array, indices: Array, updates: Array, **params: Any) -> Array:
    """Read the entries that are updated, join them with their updates, and write them back."""
    if not updates.size:
        return array
    clips = params["mode"] == lax.GatherScatterMode.CLIP
    places = _targets(array.shape, indices, updates.shape, params["dimension_numbers"], clips)
    places, updates, flat = places.ravel(), updates.ravel(), array.ravel()
    if clips or not params["unique_indices"]:
        places, updates = _without_repeats(join, places, updates)
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    joined = join(_take(flat, places), updates)
    return lax.scatter(flat, places[:, None], joined, numbers, mode="drop").reshape(array.shape)


def _targets(shape: Any, indices: Array, updates: Any, scatter: Any, clips: bool) -> Array:
    """Where in the flat array each update goes, or -1 for one that is dropped."""
    windows = [updates[axis] for axis in scatter.update_window_dims]
    for axis in sorted((*scatter.inserted_window_dims, *scatter.operand_batching_dims)):
        windows.insert(axis, 1)
    places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    numbers = lax.GatherDimensionNumbers(*scatter)
    mode = "clip" if clips else "fill"
    return lax.gather(places, indices, numbers, windows, mode=mode, fill_value=-1)


def _without_repeats(join: _Binary, places: Array, updates: Array) -> tuple[Array, Array]:
    """Join all updates of a place into the last of them, and send the others to -1."""
    n = len(places)
    # The updates stay out of the sort, which is then one of constants if the indices are.
    places, order = lax.sort((places, lax.iota(np.int32, n)))
    updates = _take(updates, order)
    for reach in _reaches(n):
        done, later = lax.split(updates, (reach, n - reach))
        same = lax.eq(lax.slice_in_dim(places, 0, n - reach), lax.slice_in_dim(places, reach, n))
        joined = join(lax.slice_in_dim(updates, 0, n - reach), later)
        updates = lax.concatenate([done, lax.select(same, joined, later)], 0)
    last = lax.ne(places, lax.pad(places, np.int32(-1), [(-1, 1, 0)]))
    return lax.select(last, places, lax.full_like(places, -1)), updates


def _coo_product(data: Array, indices: Array, dense: Array, **params: Any) -> Array:
    """Gather, multiply and scatter. The indices of padding are out of range, which drops it."""
    (summed, dense_summed), (shared, dense_shared) = params["dimension_numbers"]
    shape, batch = params["lhs_spinfo"].shape, indices.ndim - 2
    partner = dict(zip((*summed, *shared), (*dense_summed, *dense_shared), strict=True))
    free = [axis for axis in range(dense.ndim) if axis not in partner.values()]
    dense = lax.transpose(dense, [partner[axis] for axis in sorted(partner)] + free)
    dtype = params["preferred_element_type"] or jnp.result_type(data, dense)
    read = [k for k in range(indices.shape[-1]) if batch + k in partner]
    written = [k for k in range(indices.shape[-1]) if batch + k not in partner]

    def unbatched(data: Array, indices: Array, dense: Array) -> Array:
        sources, targets = (tuple(indices[:, k] for k in axes) for axes in (read, written))
        taken = dense.at[sources].get(mode="fill", fill_value=0) if read else dense[None]
        blocks = lax.expand_dims(data, range(data.ndim, data.ndim + len(free)))
        terms = blocks.astype(dtype) * lax.expand_dims(taken, range(1, data.ndim)).astype(dtype)
        if not written:
            return lax.reduce_sum(terms, (0,))
        zeros = lax.full((*(shape[batch + k] for k in written), *terms.shape[1:]), 0, dtype)
        return zeros.at[targets].add(terms, mode="drop")

    # A batch axis of length one is shared by the whole batch.
    product, stored = unbatched, (data, indices)
    for axis in reversed(range(batch)):
        varies = *(each.shape[axis] != 1 for each in stored), axis in partner
        product = jax.vmap(product, [0 if v else None for v in varies], axis_size=shape[axis])
    data, indices = (lax.squeeze(x, [a for a in range(batch) if x.shape[a] == 1]) for x in stored)
    result = product(data, indices, dense)
    over = [axis for axis in summed if axis < batch]
    others = [axis for axis in range(result.ndim) if axis not in (*over, *shared)]
    return lax.reduce_sum(lax.transpose(result, [*over, *shared, *others]), range(len(over)))


def _csr_product(data: Array, columns: Array, starts: Array, dense: Array, **params: Any) -> Array:
    @functools.partial(jnp.vectorize, signature="(n),(m)->(n,2)")
    def coordinates(columns: Array, starts: Array) -> Array:
        rows_ended = jnp.zeros_like(columns).at[starts[1:]].add(1, mode="drop")
        return jnp.stack([lax.cumsum(rows_ended), columns], axis=1)

    return _coo_product(data, coordinates(columns, starts), dense, **params)


_FACTORIZATIONS: dict[str, Callable[..., Any]] = {
    "cholesky": matrix_expansions.cholesky,
    "lu": matrix_expansions.lu,
    "triangular_solve": matrix_expansions.triangular_solve,
}

_RULES: dict[str, Callable[..., Any]] = _FACTORIZATIONS | {
    "lu_pivots_to_permutation": matrix_expansions.lu_pivots_to_permutation,
    "custom_linear_solve": _linear_solve,
    "argmax": functools.partial(_first_extreme, lax.reduce_max),
    "argmin": functools.partial(_first_extreme, lax.reduce_min),
    "top_k": _top_k,
    "le_to": _sorts_no_later,
    "lt_to": lambda a, b: lax.bitwise_not(_sorts_no_later(b, a)),
    "eq_to": lambda a, b: lax.bitwise_and(_sorts_no_later(a, b), _sorts_no_later(b, a)),
    "cumlogsumexp": _cumlogsumexp,
    "optimization_barrier": lambda *operands: operands,
    "reduce_window_sum": _window_sum,
    "conv_general_dilated": _convolution,
    "scatter-sub": _scatter_sub,
    "scatter-mul": functools.partial(_scatter, lax.mul),
    "scatter-min": functools.partial(_scatter, lax.min),
    "scatter-max": functools.partial(_scatter, lax.max),
    "bcoo_dot_general": _coo_product,
    "bcsr_dot_general": _csr_product,
}

# JAX evaluates these by gathers and scatters, so tracing a primitive's `impl` expands it.
_SPARSE_NAMES = """
    bcoo_dot_general_sampled bcoo_spdot_general bcoo_todense bcoo_fromdense bcoo_extract
    bcoo_transpose bcoo_sort_indices bcoo_sum_duplicates bcsr_todense bcsr_fromdense bcsr_extract
"""
_SPARSE = frozenset(_SPARSE_NAMES.split())

NAMES = _SPARSE.union(_RULES)
