"""Primitives applied to arrays whose last axis runs over lanes.

`vmap` moves the batch axis to the front at the first broadcast, and XLA then copies arrays back and
forth. These rules leave it last, so that every inner loop runs over lanes and vectorizes. A
primitive without a rule here goes through `vmap`, which is slower and as correct.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxopt_degen.linalg.dense_operations import Product
from jaxopt_degen.native import kernel

_ELEMENTWISE_NAMES = """
    shift_left shift_right_arithmetic
    abs add add_any and atan atan2 cbrt ceil clamp convert_element_type copy cos cosh div eq erf exp
    exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
"""
_ELEMENTWISE = frozenset(_ELEMENTWISE_NAMES.split())

# A longer contraction is better left to the matrix library, even with transposes around it.
_LONGEST_CONTRACTION = 64

# Up to this many entries, XLA's own product wins by fusing with its neighbours.
_LARGEST_FUSED_MATRIX = 256

# XLA splits a longer reduction in a way that stores its operand first, so it is split here.
_LONGEST_FUSED = 32


def apply(
    equation: JaxprEqn, arrays: list[Any], varies: list[bool], count: int
) -> list[Array] | None:
    """The results of `equation` in `count` lanes, or None if there is no rule for it."""
    name, params = equation.primitive.name, equation.params
    if not equation.outvars:
        return None
    result: Any = equation.outvars[0].aval
    shape = (*result.shape, count)

    def spread(array: Any, flag: bool, shape: tuple[int, ...] | None = None) -> Array:
        """Give an operand a lane axis, and with `shape` broadcast its other axes as well."""
        rank = jnp.ndim(array) - flag
        shape = (*jnp.shape(array)[:rank], count) if shape is None else shape
        axes = [*range(rank), len(shape) - 1] if flag else range(rank)
        return (
            array
            if flag and array.shape == shape
            else lax.broadcast_in_dim(array, shape, tuple(axes))
        )

    def bind(*operands: Any, **changes: Any) -> list[Array]:
        bound = equation.primitive.bind(*operands, **{**params, **changes})
        return bound if equation.primitive.multiple_results else [bound]

    first = arrays[0]
    if name in _ELEMENTWISE:
        return bind(*map(functools.partial(spread, shape=shape), arrays, varies))
    if name in ("concatenate", "stack"):
        return bind(*map(spread, arrays, varies))
    if name == "dot_general":
        return _dot(params["dimension_numbers"], arrays, varies, shape, result.dtype)
    if not varies[0] or any(varies[1:]):
        return None
    match name:
        case "reduce_sum":
            return [_sum(first, params["axes"])]
        case "reduce_max" if jnp.issubdtype(first.dtype, jnp.floating):
            return [_largest(first, params["axes"])]
        case "reduce_max" | "reduce_min" | "reduce_prod" | "reduce_and" | "reduce_or":
            return bind(first)
        case "squeeze" | "split" | "unstack" | "rev":
            return bind(first)
        case "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(first, shape, axes)]
        case "reshape" if params["dimensions"] is None:
            return [lax.reshape(first, shape)]
        case "transpose":
            return [lax.transpose(first, (*params["permutation"], first.ndim - 1))]
        case "slice":
            strides = params["strides"] and (*params["strides"], 1)
            start, limit = (*params["start_indices"], 0), (*params["limit_indices"], count)
            return [lax.slice(first, start, limit, strides)]
        case "pad":
            return [lax.pad(first, arrays[1], (*params["padding_config"], (0, 0, 0)))]
        case "gather":
            numbers = params["dimension_numbers"]
            numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape) - 1))
            sizes = *params["slice_sizes"], count
            return bind(*arrays, dimension_numbers=numbers, slice_sizes=sizes)
        case "dynamic_slice":
            return bind(*arrays, jnp.zeros_like(arrays[1]), slice_sizes=shape)
    return None


def _sum(array: Array, axes: tuple[int, ...]) -> Array:
    # XLA vectorizes a sum that it recognizes along the summed axis, with strided loads, or hands it
    # to a library. Written as a subtraction it is unrolled, and runs four times as fast.
    return _reduce(array, 0, lambda a, b: lax.sub(a, lax.neg(b)), axes)


def _largest(array: Array, axes: tuple[int, ...]) -> Array:
    # Disguised for the same reason as the sum.
    return _reduce(array, -jnp.inf, lambda a, b: -lax.min(-a, -b), axes)


def _reduce(array: Array, neutral: float, combine: Any, axes: tuple[int, ...]) -> Array:
    start = array.dtype.type(neutral)
    while tuple(axes) == (0,) and len(array) > _LONGEST_FUSED:
        groups = -(-len(array) // _LONGEST_FUSED)
        length = -(-len(array) // groups)
        padding = [(0, groups * length - len(array), 0)] + [(0, 0, 0)] * (array.ndim - 1)
        grouped = lax.pad(array, start, padding).reshape(groups, length, *array.shape[1:])
        array = lax.reduce(grouped, start, combine, (1,))
    return lax.reduce(array, start, combine, axes)


def _in_kernel(
    dimensions: Any, arrays: list[Any], varies: list[bool], dtype: Any
) -> list[Array] | None:
    """The product of each lane's own matrix and vector, if this is one."""
    (summed, batch), ranks = dimensions, [jnp.ndim(array) - 1 for array in arrays]
    alike = dtype in (jnp.float32, jnp.float64) and all(array.dtype == dtype for array in arrays)
    if not (all(varies) and sorted(ranks) == [1, 2] and summed[0] and not batch[0] and alike):
        return None
    which = ranks.index(2)
    if kernel.absence() or math.prod(arrays[which].shape[:2]) <= _LARGEST_FUSED_MATRIX:
        return None
    product = Product(transposed=summed[which][0] == 0)
    return jax.vmap(product, -1, -1)(arrays[which], arrays[1 - which])


def _dot(
    dimensions: Any, arrays: list[Any], varies: list[bool], shape: tuple[int, ...], dtype: Any
) -> list[Array] | None:
    """`dot_general` as a product that is summed, which XLA fuses with what is around it."""
    summed, batch = dimensions
    if (product := _in_kernel(dimensions, arrays, varies, dtype)) is not None:
        return product
    lengths = tuple(jnp.shape(arrays[0])[axis] for axis in summed[0])
    if math.prod(lengths) > _LONGEST_CONTRACTION or not jnp.issubdtype(dtype, jnp.floating):
        return None
    whole = (*lengths, *shape)
    shared = len(lengths) + len(batch[0])
    position = shared
    factors = []
    for array, flag, own_summed, own_batch in zip(arrays, varies, summed, batch, strict=True):
        rank = jnp.ndim(array) - flag
        free = [axis for axis in range(rank) if axis not in (*own_summed, *own_batch)]
        order = [*own_summed, *own_batch, *free, *[rank] * flag]
        axes = [*range(shared), *range(position, position + len(free)), *[len(whole) - 1] * flag]
        position += len(free)
        ordered = lax.transpose(lax.convert_element_type(array, dtype), order)
        factors.append(lax.broadcast_in_dim(ordered, whole, axes))
    return [_sum(lax.mul(*factors), tuple(range(len(lengths))))]
