"""The dense back end."""

from __future__ import annotations

import abc
import math

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import Array, lax

from jaxopt_degen.linalg import dense_operations as operations
from jaxopt_degen.linalg.matrix import Assembled, Jacobian, Method
from jaxopt_degen.native import kernel
from jaxopt_degen.trees import all_finite, magnitude, record, static

# Products of matrices up to this size are written as sums, which XLA fuses with their neighbours.
_LARGEST_FUSED = 12

# Up to this size the factorization is written out. Compiling it takes time quadratic in the size,
# and beyond this LAPACK runs as fast.
_LARGEST_INVERTED = 12


# The kernel takes problems with up to this many unknowns, and this many entries in both matrices.
# Beyond that they leave the L2 cache, and LAPACK's blocks pay for the time that XLA compiles.
_LARGEST_IN_KERNEL = 320
_MOST_KERNEL_ENTRIES = 300_000

# Its factorization with pivoting is not blocked. LAPACK is faster from a quarter of this size on,
# but one call of it keeps a whole solve or derivative out of the machine.
_LARGEST_PIVOTED = 256


def suits_kernel(n: int, m: int) -> bool:
    """Whether the kernel factors dense problems with `n` unknowns and `m` constraints."""
    small = n <= _LARGEST_IN_KERNEL and n * (n + m) <= _MOST_KERNEL_ENTRIES
    return small and jax.default_backend() == "cpu" and not kernel.absence()


def product(a: Array, b: Array) -> Array:
    """`a @ b`, at full precision."""
    if max(a.shape + b.shape) <= _LARGEST_FUSED:
        if b.ndim == 1:
            return jnp.sum(a * b[None, :], axis=1)
        if a.ndim == 1:
            return jnp.sum(a[:, None] * b, axis=0)
        return jnp.sum(a.T[:, :, None] * b[:, None, :], axis=0)
    # GPUs otherwise multiply float32 at a precision that no refinement recovers from.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _plus_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    size = matrix.shape[0]
    return matrix + jnp.where(jnp.eye(size, dtype=bool), jnp.broadcast_to(diagonal, (1, size)), 0.0)


def _plus_products(matrix: Array, rows: Array, weights: Array) -> Array:
    """`matrix + rows' diag(weights) rows`. A few rows take no pass over a large matrix."""
    if len(rows) <= _LARGEST_FUSED and len(matrix) > _LARGEST_IN_KERNEL:
        pairs = zip(rows, weights, strict=True)
        return sum(((weight * row)[:, None] * row[None] for row, weight in pairs), matrix)
    return matrix + product(rows.T, weights[:, None] * rows)


@record
class DenseMatrix:
    """A `Matrix` that stores every entry."""

    entries: Array

    def times(self, vector: Array) -> Array:
        return product(self.entries, vector)

    def transpose_times(self, vector: Array) -> Array:
        return product(vector, self.entries)

    def transpose(self) -> DenseMatrix:
        return DenseMatrix(self.entries.T)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> DenseMatrix:
        entries = self.entries if rows is None else rows[:, None] * self.entries
        return DenseMatrix(entries if columns is None else entries * columns[None, :])

    def magnitudes(self) -> DenseMatrix:
        return DenseMatrix(magnitude(self.entries))

    def row_norms(self) -> Array:
        return jnp.max(jnp.abs(self.entries), axis=1, initial=0.0)

    def diagonal(self) -> Array:
        return lax.slice(self.entries.ravel(), [0], [self.entries.size], [len(self.entries) + 1])

    def assemble(self, jacobian: Jacobian, weights: Array, method: Method) -> Assembled:
        assert isinstance(jacobian.matrix, DenseMatrix)
        rows = jacobian.matrix.entries
        general, _ = jacobian.split(weights)
        native = suits_kernel(*rows.shape[::-1])
        if native and method is Method.DEFINITE:
            diagonal = jnp.broadcast_to(jacobian.bound_curvature(weights), rows.shape[1:])
            (matrix,) = operations.Condense()(self.entries, diagonal, rows, general)
            return _Condensed(matrix, native)
        block = _plus_diagonal(self.entries, jacobian.bound_curvature(weights))
        if method is Method.DEFINITE:
            return _Condensed(_plus_products(block, rows, general))
        kept = general > 0
        rows = jnp.where(kept[:, None], rows, 0.0)
        return _Augmented(block, rows, 1 / jnp.where(kept, general, 1.0), native)


@record
class _Condensed:
    """`H + J' W J`: every row is eliminated."""

    matrix: Array
    native: bool = static(default=False)

    def factor(self, shift: Array) -> _Cholesky | _Inverted | _Ldl:
        if self.native:
            shift = jnp.broadcast_to(shift, self.matrix.shape[:1])
            factor, negatives = operations.Ldl()(self.matrix, shift)
            return _Ldl(factor, negatives == 0)
        if self.matrix.shape[0] <= _LARGEST_INVERTED:
            return _invert(_plus_diagonal(self.matrix, shift))
        matrix = _by_columns(lax.optimization_barrier(_plus_diagonal(self.matrix, shift).ravel()))
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        columns = lax.optimization_barrier(lower.T.ravel())
        return _Cholesky(columns, all_finite(columns[len(matrix) - 1 :: len(matrix)]))


def _by_columns(entries: Array) -> Array:
    """A square matrix as LAPACK stores it.

    A vector has only one layout. Left to choose that of a matrix, XLA transposes it back and forth,
    which takes as long as factoring it.
    """
    size = math.isqrt(entries.size)
    return entries.reshape(size, size).T


class _CondensedFactors(abc.ABC):
    """The factors of `_Condensed`, in any form."""

    @abc.abstractmethod
    def _substitute(self, right: Array) -> Array: ...

    def solve(
        self, jacobian: Jacobian, weights: Array, primal: Array, dual: Array
    ) -> tuple[Array, Array]:
        dx = self._substitute(primal + jacobian.transpose_times(weights * dual))
        return dx, weights * (jacobian.times(dx) - dual)


@record
class _Ldl(_CondensedFactors):
    factor: Array
    ok: Array

    def _substitute(self, right: Array) -> Array:
        return operations.LdlSolve()(self.factor, right)[0]


@record
class _Cholesky(_CondensedFactors):
    columns: Array
    ok: Array

    def _substitute(self, right: Array) -> Array:
        return jsl.cho_solve((_by_columns(self.columns), True), right)


@record
class _Inverted(_CondensedFactors):
    """The inverse of the Cholesky factor, with which a solve is two products."""

    inverse: Array
    ok: Array

    def _substitute(self, right: Array) -> Array:
        return product(product(self.inverse, right), self.inverse)


@jax.jit
def _invert(matrix: Array) -> _Inverted:
    """Factor as `L L'` and invert `L`, written out row by row.

    Packed row `k` holds that of `L^-1` up to the diagonal, and that of `L'` after it. Each ends in
    a division, which XLA computes once, where it would copy cheaper work into all the later rows.
    """
    size = matrix.shape[0]
    index = np.arange(size)
    zeros = jnp.zeros(size, matrix.dtype)
    packed: list[Array] = []
    for k in range(size):
        row, pivot = lax.select(index > k, matrix[k], zeros), matrix[k, k]
        for j, earlier in enumerate(packed):
            entry = lax.index_in_dim(earlier, k, keepdims=False)
            row -= entry * lax.select((index <= j) | (index > k), earlier, zeros)
            pivot -= entry * entry
        # The diagonal is root / pivot, as XLA turns a division by one number into a product.
        root = jnp.sqrt(pivot)
        packed.append(jnp.where(index == k, root, row) / jnp.where(index == k, pivot, root))
    inverse = jnp.where(index[:, None] >= index[None, :], jnp.stack(packed), 0.0)
    # A pivot that is not positive makes every later one NaN, or the last row infinite.
    return _Inverted(inverse, all_finite(packed[-1]))


@record
class _Augmented:
    """`[[block, rows'], [rows, -diag(inverse_weights)]]`: only the bounds are eliminated."""

    block: Array
    rows: Array
    inverse_weights: Array
    native: bool = static()

    def factor(self, shift: Array) -> _LU:
        top = _plus_diagonal(self.block, shift)
        matrix = jnp.block([[top, self.rows.T], [self.rows, -jnp.diag(self.inverse_weights)]])
        native = self.native and len(matrix) <= _LARGEST_PIVOTED
        factors, permutation = (operations.Lu() if native else operations.Lu().portable)(matrix)
        ok = all_finite(factors) & jnp.all(DenseMatrix(factors).diagonal() != 0)
        return _LU(factors, permutation, ok, native)


@record
class _LU:
    factors: Array
    permutation: Array
    ok: Array
    native: bool = static()

    def solve(
        self, jacobian: Jacobian, weights: Array, primal: Array, dual: Array
    ) -> tuple[Array, Array]:
        general = jnp.arange(weights.size) < self.permutation.size - primal.size
        eliminated = jnp.where(general, 0.0, weights)
        kept, _ = jacobian.split(jnp.where(weights > 0, dual, 0.0))
        right = jnp.concatenate([primal + jacobian.transpose_times(eliminated * dual), kept])
        substitute = operations.LuSolve() if self.native else operations.LuSolve().portable
        (result,) = substitute(self.factors, self.permutation, right)
        dx = result[: primal.size]
        _, bounds = jacobian.split(eliminated * (jacobian.times(dx) - dual))
        return dx, jnp.concatenate([result[primal.size :], *bounds])
