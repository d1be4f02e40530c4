"""The operations on small dense matrices that the kernel has, each with its equal in JAX."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import Array, lax

from jaxopt_degen.linalg.operation import Operation, Shape, count_negative

_matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class _Dense(Operation):
    handler: ClassVar[str]

    def native(self) -> tuple[str, Sequence[np.ndarray]]:
        return self.handler, ()


@dataclasses.dataclass(frozen=True)
class Product(Operation):
    """`(A, vector)` to `A vector`, or to `A' vector`."""

    transposed: bool

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [(operands[0][self.transposed],)]

    def portable(self, *operands: Array) -> list[Array]:
        matrix, vector = operands
        return [_matmul(vector, matrix) if self.transposed else _matmul(matrix, vector)]

    def native(self) -> tuple[str, Sequence[np.ndarray]]:
        return "dense_transpose_times" if self.transposed else "dense_times", ()


@dataclasses.dataclass(frozen=True)
class Condense(_Dense):
    """`(H, diagonal, J, weights)` to `H + diag(diagonal) + J' diag(weights) J`, for symmetric H."""

    handler = "dense_condense"

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [operands[0]]

    def portable(self, *operands: Array) -> list[Array]:
        hessian, diagonal, rows, weights = operands
        return [hessian + jnp.diag(diagonal) + _matmul(rows.T * weights[None], rows)]


@dataclasses.dataclass(frozen=True)
class Ldl(_Dense):
    """`(matrix, shift)` to `L D L'` of their sum without pivoting, and its negative pivots.

    The factor holds the rows of `L` up to the diagonal, where it has the inverses of the pivots.
    """

    handler = "dense_ldl"

    def shapes(self, *operands: Shape) -> list[Shape]:
        (n,) = operands[1]
        return [(n * (n + 1) // 2,), ()]

    def portable(self, *operands: Array) -> list[Array]:
        matrix, shift = operands
        index = jnp.arange(shift.size)

        def eliminate(k: Array, matrix: Array) -> Array:
            column = jnp.where(index > k, matrix[:, k], 0.0)
            return matrix - jnp.outer(column / matrix[k, k], column)

        matrix = lax.fori_loop(0, shift.size, eliminate, matrix + jnp.diag(shift))
        pivots = jnp.diag(matrix)
        factor = jnp.where(np.eye(shift.size, dtype=bool), 1.0, matrix) / pivots[None]
        return [factor[np.tril_indices(shift.size)], count_negative(pivots)]


@dataclasses.dataclass(frozen=True)
class LdlSolve(_Dense):
    """`(factor, right-hand side)` to the solution."""

    handler = "dense_ldl_solve"

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [operands[1]]

    def portable(self, *operands: Array) -> list[Array]:
        factor, right = operands
        lower = (
            jnp.zeros((right.size,) * 2, right.dtype).at[np.tril_indices(right.size)].set(factor)
        )
        substitute = functools.partial(jsl.solve_triangular, lower, lower=True, unit_diagonal=True)
        return [substitute(jnp.diag(lower) * substitute(right), trans=1)]


@dataclasses.dataclass(frozen=True)
class Lu(_Dense):
    """A matrix to `L` and `U` in one, and the row that partial pivoting puts in each place."""

    handler = "dense_lu"

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [operands[0], operands[0][:1]]

    def portable(self, *operands: Array) -> list[Array]:
        factors, _, permutation = lax.linalg.lu(operands[0])
        return [factors, permutation.astype(factors.dtype)]


@dataclasses.dataclass(frozen=True)
class LuSolve(_Dense):
    """The two results of `Lu` and a right-hand side, to the solution."""

    handler = "dense_lu_solve"

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [operands[2]]

    def portable(self, *operands: Array) -> list[Array]:
        factors, permutation, right = operands
        permuted = right[permutation.astype(jnp.int32)]
        halfway = jsl.solve_triangular(factors, permuted, lower=True, unit_diagonal=True)
        return [jsl.solve_triangular(factors, halfway)]


@dataclasses.dataclass(frozen=True)
class InverseCholesky(_Dense):
    """`(matrix, shift)` to the inverse of the Cholesky factor of their sum, or to NaN in it."""

    handler = "dense_inverse_cholesky"

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [operands[0]]

    def portable(self, *operands: Array) -> list[Array]:
        matrix, shift = operands
        lower = lax.linalg.cholesky(matrix + jnp.diag(shift), symmetrize_input=False)
        return [jsl.solve_triangular(lower, jnp.eye(shift.size, dtype=shift.dtype), lower=True)]


@dataclasses.dataclass(frozen=True)
class RankTwo(_Dense):
    """`(A, a, u, b, v)` to `(A - a u') - b v'`, for a square `A`."""

    handler = "dense_rank_two"

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [operands[0]]

    def portable(self, *operands: Array) -> list[Array]:
        matrix, a, u, b, v = operands
        return [matrix - a[:, None] * u[None] - b[:, None] * v[None]]
