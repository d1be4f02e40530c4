"""LAPACK's factorizations and solves for small matrices, written out a row or column at a time.

Every index is static, so that the machine sees only arithmetic and choices. The operations are
those of `lax`, which are quicker to trace than those of `jnp`.
"""

import math
from collections.abc import Sequence

import numpy as np
from jax import Array, lax

from jaxopt_degen.vm.opcodes import Declined

# A step takes up to 30 equations and the work is cubic, so a larger matrix is left to LAPACK.
_MOST_STEPS = 64


def cholesky(matrices: Array) -> Array:
    """The lower factors, which are all NaN for a matrix that is not positive definite."""
    stack, n = _stacked(matrices), _steps(matrices.shape[-1])
    columns: list[Array] = []
    roots = []
    for k in range(n):
        column = _block(stack, k, n, k, k + 1)
        if k:
            known = lax.concatenate(columns, 2)
            column = lax.sub(
                column, _product(_block(known, k, n, 0, k), _block(known, k, k + 1, 0, k), axis=2)
            )
        roots.append(lax.sqrt(_block(column, 0, 1, 0, 1)))
        above = [(0, 0, 0), (k, 0, 0), (0, 0, 0)]
        columns.append(lax.pad(lax.div(column, roots[-1]), stack.dtype.type(0), above))
    definite = lax.reduce_and(lax.gt(lax.concatenate(roots, 1), stack.dtype.type(0)), (1, 2))
    factors = lax.select(
        lax.broadcast_in_dim(definite, stack.shape, (0,)),
        lax.concatenate(columns, 2),
        lax.full_like(stack, np.nan),
    )
    return lax.reshape(factors, matrices.shape)


def lu(matrices: Array) -> tuple[Array, Array, Array]:
    """Both factors in one matrix, the row that each step exchanges, and the order of the rows."""
    *batch, m, n = matrices.shape
    stack, steps = _stacked(matrices), _steps(min(m, n))
    zero, one, each = stack.dtype.type(0), stack.dtype.type(1), (len(stack), 1, 1)
    if m > 1 / np.finfo(stack.dtype).eps:
        raise Declined("it factors a matrix with too many rows")
    # A last column of row numbers is exchanged with the rest, and ends as the permutation.
    rest = lax.concatenate([stack, lax.broadcasted_iota(stack.dtype, (len(stack), m, 1), 1)], 2)
    finished, pivots = [], []
    for k in range(min(steps, m - 1)):
        sizes = lax.abs(_block(rest, 0, m - k, k, k + 1))
        numbers = np.broadcast_to(np.arange(k, m, dtype=np.int32)[:, None], sizes.shape)
        smaller = lax.lt(sizes, lax.reshape(lax.reduce_max(sizes, (1,)), each))
        candidates = lax.select(smaller, np.full_like(numbers, m), numbers)
        pivots.append(lax.reshape(lax.reduce_min(candidates, (1,)), each))
        row, rest = _exchanged(rest, lax.eq(numbers, pivots[-1]))
        finished.append(row)

        _, pivot, upper, _ = lax.split(row, (k, 1, n - k - 1, 1), 2)
        lower, column, trailing, order = lax.split(rest, (k, 1, n - k - 1, 1), 2)
        # Under a zero pivot the column is zero, and LAPACK leaves it so.
        column = lax.div(column, lax.select(lax.eq(pivot, zero), np.full(each, one), pivot))
        rest = lax.concatenate([lower, column, lax.sub(trailing, lax.mul(column, upper)), order], 2)
    if steps == m:
        pivots.append(lax.full(each, m - 1, np.int32))
    factors, order = lax.split(lax.concatenate([*finished, rest], 1), (n, 1), 2)
    return (
        lax.reshape(factors, matrices.shape),
        lax.reshape(lax.concatenate(pivots, 1), (*batch, steps)),
        lax.reshape(lax.convert_element_type(order, np.int32), (*batch, m)),
    )


def lu_pivots_to_permutation(pivots: Array, *, permutation_size: int) -> Array:
    """The order of the rows after row `k` is exchanged with row `pivots[k]`, for each in turn."""
    *batch, steps = pivots.shape
    shape = (math.prod(batch), permutation_size)
    order = numbers = lax.broadcasted_iota(pivots.dtype, shape, 1)
    flat, zeros = lax.reshape(pivots, (shape[0], steps)), lax.full_like(order, 0)
    for k in range(_steps(steps)):
        chosen = lax.eq(numbers, lax.slice_in_dim(flat, k, k + 1, axis=1))
        pivot = lax.reduce_sum(lax.select(chosen, order, zeros), (1,))
        own = lax.broadcast_in_dim(lax.slice_in_dim(order, k, k + 1, axis=1), shape, (0, 1))
        order = lax.select(
            lax.eq(numbers, pivots.dtype.type(k)),
            lax.broadcast_in_dim(pivot, shape, (0,)),
            lax.select(chosen, own, order),
        )
    return lax.reshape(order, (*batch, permutation_size))


def triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """Forward substitution, once transposing and reversing have made it the case at hand."""
    shape, n = b.shape, _steps(a.shape[-1])
    a, b = _stacked(a), _stacked(b if b.ndim == a.ndim else lax.expand_dims(b, [-2 + left_side]))
    if not left_side:
        b = lax.transpose(b, (0, 2, 1))
    if transpose_a == left_side:
        a, lower = lax.transpose(a, (0, 2, 1)), not lower
    if not lower:
        a, b = lax.rev(a, (1, 2)), lax.rev(b, (1,))
    solved: list[Array] = []
    for k, row in enumerate(lax.split(b, [1] * n, 1)):
        if k:
            row = lax.sub(row, _product(_block(a, k, k + 1, 0, k), solved[0], axis=1))
        if not unit_diagonal:
            row = lax.div(row, _block(a, k, k + 1, k, k + 1))
        solved = [lax.concatenate([*solved, row], 1)]
    x = solved[0] if lower else lax.rev(solved[0], (1,))
    return lax.reshape(x if left_side else lax.transpose(x, (0, 2, 1)), shape)


def _steps(count: int) -> int:
    if count > _MOST_STEPS:
        raise Declined(f"it factors or solves with a matrix of order {count}, over {_MOST_STEPS}")
    return count


def _stacked(matrices: Array) -> Array:
    """With exactly one batch axis."""
    return lax.reshape(matrices, (math.prod(matrices.shape[:-2]), *matrices.shape[-2:]))


def _block(stack: Array, top: int, bottom: int, left: int, right: int) -> Array:
    return lax.slice(stack, (0, top, left), (len(stack), bottom, right))


def _product(left: Array, right: Array, axis: int) -> Array:
    """Of two stacks, summed over the columns of `left` and this axis of `right`."""
    return lax.dot_general(left, right, (((2,), (axis,)), ((0,), (0,))))


def _exchanged(stack: Array, chosen: Array) -> Sequence[Array]:
    """The one chosen row of each matrix, and the rows after the first, which takes its place."""
    (count, m, n), axes = stack.shape, (0, 1, 2)
    chosen = lax.broadcast_in_dim(chosen, stack.shape, axes)
    row = lax.reduce_sum(lax.select(chosen, stack, lax.full_like(stack, 0)), (1,))
    first = lax.broadcast_in_dim(_block(stack, 0, 1, 0, n), stack.shape, axes)
    return lax.reshape(row, (count, 1, n)), _block(lax.select(chosen, first, stack), 1, m, 0, n)
