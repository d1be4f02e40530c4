"""Units in which an affine model's matrices, and its solution, have entries of about 1."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.problems.model import Evaluation, Model
from jaxopt_degen.solvers import optimality
from jaxopt_degen.solvers.path_following.frame import Units
from jaxopt_degen.trees import max_abs

# Ruiz's passes each halve the exponent of an imbalance, so these undo a factor of 1e30.
_MOST_PASSES = 6

# Rows and columns within this factor of 1 are balanced: only the regularization and the start
# depend on the units, and neither is that sensitive.
_BALANCED = 8.0

# The size of x is a guess, so it is kept within this factor of the user's unit.
_SIZE_RANGE = 1e8


def equilibrate(model: Model, at: Evaluation, hessian: Matrix) -> Units:
    """Choose units from the model's data, as they appear at its evaluation `at`."""
    present = model.is_equality | model.is_inequality(at.rows)
    used, _ = at.jacobian.split(present)
    matrix = at.jacobian.matrix

    # Starting from normalized rows and curvature makes the result independent of their units.
    rows = jnp.where(used, _inverse(matrix.row_norms()), 0.0)
    curvature = _inverse(_typical(hessian.row_norms()))

    def balance(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, _, rows, columns = carry
        scaled = matrix.scaled(rows, columns)
        square = hessian.scaled(curvature * columns, columns)
        in_columns = jnp.maximum(scaled.transpose().row_norms(), square.row_norms())
        if not model.is_minimization:
            in_columns = jnp.maximum(in_columns, square.transpose().row_norms())
        by_row, by_column = _inverse(scaled.row_norms()), _inverse(in_columns)
        both = jnp.concatenate([by_row, by_column])
        imbalance = jnp.max(jnp.maximum(both, 1 / both))
        return count + 1, imbalance, rows * jnp.sqrt(by_row), columns * jnp.sqrt(by_column)

    _, _, rows, columns = lax.while_loop(
        lambda carry: (carry[0] < _MOST_PASSES) & (carry[1] > _BALANCED),
        balance,
        (jnp.int32(0), jnp.full_like(curvature, jnp.inf), rows, jnp.ones_like(at.gradient)),
    )
    rows = jnp.concatenate([jnp.where(used, rows, 1.0), *(1 / columns for _ in at.jacobian.bounds)])

    # One more factor on all unknowns, and its inverse on all rows, leaves the Jacobian as it is.
    slope = max_abs(columns * at.gradient)
    curvatures = hessian.scaled(columns, columns).row_norms()
    stiffness = _typical(curvatures)
    size = _size_of_x(
        model,
        jnp.where(present, rows * at.rows, 0.0),
        slope,
        jnp.where(jnp.all(curvatures > 0), stiffness, 0.0),
    )
    objective = _inverse(size * jnp.maximum(slope, size * stiffness))
    columns, rows = _power_of_two(size * columns), _power_of_two(rows / size)
    general, blocks = at.jacobian.split(rows)
    rows = jnp.concatenate([general, *(1 / columns for _ in blocks)])
    return Units(_power_of_two(objective), columns, rows)


def _size_of_x(model: Model, rows: Array, slope: Array, stiffness: Array) -> Array:
    """How far x must move to be feasible, or may move before a row or the curvature stops it."""
    room = _typical(jnp.where(jnp.abs(rows) > _typical(rows) / 2, rows, 0.0))
    reach = jnp.where(stiffness > 0, slope * _inverse(stiffness), 0.0)
    free = jnp.where((room > 0) & (reach > 0), jnp.minimum(room, reach), room + reach)
    size = jnp.maximum(max_abs(optimality.violation(model, rows)), free)
    return jnp.where(size > 0, jnp.clip(size, 1 / _SIZE_RANGE, _SIZE_RANGE), 1.0)


def _inverse(size: Array) -> Array:
    return 1 / jnp.where(size > 0, size, 1.0)


def _typical(values: Array) -> Array:
    """The geometric mean of the magnitudes that are not 0, or 0 if there are none."""
    counted = values != 0
    count = jnp.sum(counted, dtype=values.dtype)
    logarithms = jnp.log(jnp.where(counted, jnp.abs(values), 1.0))
    return jnp.where(count > 0, jnp.exp(jnp.sum(logarithms) * _inverse(count)), 0.0)


def _power_of_two(factor: Array) -> Array:
    """A factor within 2 of this one that scales without roundoff."""
    return factor / (2 * jnp.frexp(factor)[0])
