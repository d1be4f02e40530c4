"""Problems written as matrices and vectors: reading them, and saying what is wrong with them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.model import Model
from jaxopt_degen.problems import sparse_arrays
from jaxopt_degen.problems.held import is_data
from jaxopt_degen.problems.inputs import check_bound, check_real, flat_bound
from jaxopt_degen.problems.layout import Layout, Packing


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value


def check_array(value: Any, name: str) -> Any:
    """One real array or number, from anything that stands for one."""
    if type(value).__module__.startswith("jax.experimental.sparse"):
        value = value.todense()
    if value is None:
        raise TypeError(f"{name} is None. Give an array.")
    value = check_real(_as_lists(value), name)
    if isinstance(value, list):  # It is empty, or a list of arrays.
        if len({np.shape(item) for item in value}) > 1 or not all(map(is_data, value)):
            raise ValueError(f"{name} has rows of different lengths. Give a rectangular array.")
        traced = any(isinstance(item, jax.Array) for item in value)
        value = jnp.asarray(value) if traced else np.asarray(value, None if value else int)
    if not is_data(value):
        raise TypeError(f"{name} is a {type(value).__name__}. Give an array.")
    return np.asarray(value) if isinstance(value, np.matrix) else value


def check_matrix(value: Any, name: str) -> Any:
    """As `check_array`, but a sparse matrix stays sparse."""
    if isinstance(value, SparseMatrix):
        return value
    return sparse_arrays.read(value, name) or check_array(value, name)


def check_block(matrix: Any, limits: Any, names: tuple[str, str]) -> tuple[Any, Any]:
    """The two arrays of a block of constraints, or None twice."""
    if matrix is None and limits is None:
        return None, None
    if matrix is None or limits is None:
        missing, given = names if matrix is None else names[::-1]
        raise ValueError(f"{given} is given without {missing}. Give both, or neither.")
    return check_matrix(matrix, names[0]), check_array(limits, names[1])


def check_box(lb: Any, ub: Any) -> tuple[Any, Any]:
    """Each bound as one array, or None."""
    lb, ub = check_bound(lb, "lb"), check_bound(ub, "ub")
    return (
        None if lb is None else check_array(lb, "lb"),
        None if ub is None else check_array(ub, "ub"),
    )


def as_vector(value: Any, name: str, dtype: np.dtype) -> Array:
    """A vector, from a scalar, a row or a column too."""
    if sum(size > 1 for size in np.shape(value)) > 1:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but must be a vector. For a batch of problems, "
            "use jd.sweep or jax.vmap."
        )
    return jnp.ravel(jnp.asarray(value, dtype))


def as_cost(value: Any, name: str, dtype: np.dtype) -> Array:
    """The vector that has one entry for each unknown."""
    vector = as_vector(value, name, dtype)
    if vector.size == 0:
        raise ValueError(f"{name} is empty. Give an entry for at least one unknown.")
    return vector


def as_square(value: Any, name: str, n: int, dtype: np.dtype) -> Array | SparseMatrix:
    """An `n` by `n` matrix."""
    if np.shape(value) != (n, n) and not (n == 1 and math.prod(np.shape(value)) == 1):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but q has {n} entries. Give a matrix of shape "
            f"{(n, n)}."
        )
    return _cast(value, dtype, (n, n))


def _cast(matrix: Any, dtype: np.dtype, shape: tuple[int, ...]) -> Array | SparseMatrix:
    if isinstance(matrix, SparseMatrix):
        return SparseMatrix(jnp.asarray(matrix.entries, dtype), matrix.pattern)
    return jnp.asarray(matrix, dtype).reshape(shape)


def as_block(
    matrix: Any, limits: Any, names: tuple[str, str], n: int, dtype: np.dtype
) -> tuple[Array | SparseMatrix, Array]:
    """A matrix with `n` columns, and a limit for each of its rows."""
    if matrix is None or math.prod(np.shape(matrix)) == np.size(limits) == 0:
        return jnp.zeros((0, n), dtype), jnp.zeros(0, dtype)
    shape = np.shape(matrix)
    if len(shape) < 2:
        shape = (math.prod(shape), 1) if n == 1 else (1, math.prod(shape))
    if len(shape) != 2 or shape[1] != n:
        raise ValueError(
            f"{names[0]} has shape {np.shape(matrix)}, but there are {n} unknowns. Give a matrix "
            f"with a row for each constraint and {n} columns."
        )
    vector = as_vector(limits, names[1], dtype)
    if vector.size != shape[0] and np.ndim(limits) > 0:
        raise ValueError(
            f"{names[1]} has {vector.size} entries, but {names[0]} has {shape[0]} rows. Give one "
            "entry for each row."
        )
    return _cast(matrix, dtype, shape), jnp.broadcast_to(vector, shape[:1])


def as_bound(bound: Any, name: str, x0: Array) -> Array | None:
    """A bound for each unknown, from a scalar too."""
    if bound is None:
        return None
    vector = as_vector(bound, name, x0.dtype)
    if vector.size not in (1, x0.size):
        raise ValueError(
            f"{name} has {vector.size} entries, but there are {x0.size} unknowns. Give a scalar, "
            "or one bound for each unknown."
        )
    return flat_bound(vector, x0, x0.dtype, name)


def vector_layout(model: Model) -> Layout:
    """The layout in which `x`, `eq` and `ineq` are each one vector."""
    sizes = model.x0.size, model.equalities, model.inequalities
    x, eq, ineq = (Packing.of(jax.ShapeDtypeStruct((size,), model.x0.dtype)) for size in sizes)
    return Layout(x, eq, ineq)
