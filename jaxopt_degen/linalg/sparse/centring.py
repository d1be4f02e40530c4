"""Curtis and Reid's scaling of a sparse matrix."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.trees import epsilon

_PASSES = 8

# An entry within so many roundoffs of 0, beside the largest of its row, says nothing about units.
_ROUNDOFFS = 8.0


def centre(matrix: SparseMatrix, rows: Array) -> tuple[Array, Array]:
    """Factors that give each row's and column's entries a geometric mean of 1.

    Norms see only the largest entries, and in a sparse matrix the others may be all that ties two
    unknowns together. The factors `rows` make each row's norm 1, or 0 to leave it out.
    """
    entries = jnp.abs(matrix.scaled(rows).entries)
    counted = entries > _ROUNDOFFS * epsilon(entries)
    logarithms = replace(matrix, entries=jnp.log(jnp.where(counted, entries, 1.0)))
    ones = replace(matrix, entries=counted.astype(entries.dtype))
    down, across = (jnp.ones(length, entries.dtype) for length in matrix.shape)
    row_sums, per_row = logarithms.times(across), inverse(ones.times(across))
    column_sums, per_column = logarithms.transpose_times(down), inverse(ones.transpose_times(down))

    def improve(_: Array, exponents: tuple[Array, Array]) -> tuple[Array, Array]:
        by_row = -(row_sums + ones.times(exponents[1])) * per_row
        return by_row, -(column_sums + ones.transpose_times(by_row)) * per_column

    by_row, by_column = lax.fori_loop(0, _PASSES, improve, (0 * down, 0 * across))
    return rows * jnp.exp(by_row), jnp.exp(by_column)
