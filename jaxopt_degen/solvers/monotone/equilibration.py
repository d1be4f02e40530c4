"""Units in which an affine model's matrices, and its solution, have entries of about 1."""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt import optimality
from jaxopt_degen.kkt.scaling import Scaling
from jaxopt_degen.linalg.equilibration import balance, inverse, typical
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.sparse.centring import centre
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.model import Evaluation, Model
from jaxopt_degen.trees import max_abs, power_of_two

# The size of x is a guess, so it is kept within this factor of the user's unit.
_SIZE_RANGE = 1e8


def equilibrate(model: Model, at: Evaluation, hessian: Matrix) -> Scaling:
    """Choose units from the model's data, as they appear at its evaluation `at`."""
    present = model.is_present(at.rows)
    used, _ = at.jacobian.split(present)
    matrix = at.jacobian.matrix

    # Starting from normalized rows and curvature makes the result independent of their units.
    rows = jnp.where(used, inverse(matrix.row_norms()), 0.0)
    centred, square = jnp.ones_like(at.gradient), hessian
    if isinstance(matrix, SparseMatrix) and model.constraints:
        rows, centred = centre(matrix, rows)
        matrix, square = matrix.scaled(columns=centred), hessian.scaled(centred, centred)
    curvature = inverse(typical(square.row_norms()))
    rows, columns = balance(square, matrix, curvature, rows, model.is_minimization)
    columns *= centred
    rows = jnp.concatenate([jnp.where(used, rows, 1.0), *(1 / columns for _ in at.jacobian.bounds)])

    # One more factor on all unknowns, and its inverse on all rows, leaves the Jacobian as it is.
    slope = max_abs(columns * at.gradient)
    curvatures = hessian.scaled(columns, columns).row_norms()
    stiffness = typical(curvatures)
    size = _size_of_x(
        model,
        jnp.where(present, rows * at.rows, 0.0),
        slope,
        jnp.where(jnp.all(curvatures > 0), stiffness, 0.0),
    )
    objective = inverse(size * jnp.maximum(slope, size * stiffness))
    columns, rows = power_of_two(size * columns), power_of_two(rows / size)
    general, blocks = at.jacobian.split(rows)
    rows = jnp.concatenate([general, *(1 / columns for _ in blocks)])
    return Scaling.of(power_of_two(objective), columns, rows)


def _size_of_x(model: Model, rows: Array, slope: Array, stiffness: Array) -> Array:
    """How far x must move to be feasible, or may move before a row or the curvature stops it."""
    room = typical(jnp.where(jnp.abs(rows) > typical(rows) / 2, rows, 0.0))
    reach = jnp.where(stiffness > 0, slope * inverse(stiffness), 0.0)
    free = jnp.where((room > 0) & (reach > 0), jnp.minimum(room, reach), room + reach)
    size = jnp.maximum(max_abs(optimality.violation(model, rows)), free)
    return jnp.where(size > 0, jnp.clip(size, 1 / _SIZE_RANGE, _SIZE_RANGE), 1.0)
