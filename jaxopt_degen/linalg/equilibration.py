"""Ruiz's scaling, which brings the rows and columns of a Newton matrix to a size of about 1."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.trees import traced_once

# Each pass halves the exponent of an imbalance, so these undo a factor of 1e30.
_MOST_PASSES = 6

# Rows and columns within this factor of 1 are balanced. Nothing that depends on the units is more
# sensitive than that.
_BALANCED = 8.0


def balance(
    hessian: Matrix, matrix: Matrix, objective: Array, rows: Array, symmetric: bool
) -> tuple[Array, Array]:
    """Factors for the rows and the unknowns of `[[objective * hessian, matrix'], [matrix, 0]]`.

    The passes start from the factors `rows`, of which a 0 leaves its row out.
    """

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, _, rows, columns = carry
        scaled = matrix.scaled(rows, columns)
        square = hessian.scaled(objective * columns, columns)
        in_columns = jnp.maximum(scaled.transpose().row_norms(), square.row_norms())
        if not symmetric:
            in_columns = jnp.maximum(in_columns, square.transpose().row_norms())
        by_row, by_column = inverse(scaled.row_norms()), inverse(in_columns)
        both = jnp.concatenate([by_row, by_column])
        imbalance = jnp.max(jnp.maximum(both, 1 / both))
        return count + 1, imbalance, rows * jnp.sqrt(by_row), columns * jnp.sqrt(by_column)

    start = jnp.int32(0), jnp.full_like(objective, jnp.inf), rows, jnp.ones_like(hessian.diagonal())
    return lax.while_loop(
        lambda carry: (carry[0] < _MOST_PASSES) & (carry[1] > _BALANCED), improve, start
    )[2:]


@traced_once
def inverse(size: Array) -> Array:
    """`1 / size`, or 1 where there is nothing to scale."""
    return 1 / jnp.where(size > 0, size, 1.0)


@traced_once
def typical(values: Array) -> Array:
    """The geometric mean of the magnitudes that are not 0, or 0 if there are none."""
    counted = values != 0
    count = jnp.sum(counted, dtype=values.dtype)
    logarithms = jnp.log(jnp.where(counted, jnp.abs(values), 1.0))
    return jnp.where(count > 0, jnp.exp(jnp.sum(logarithms) * inverse(count)), 0.0)
