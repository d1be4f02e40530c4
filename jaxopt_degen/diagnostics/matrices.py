"""The operations on SciPy's sparse matrices that the report needs."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

# LAPACK is quicker than a sparse factorization once this share of the entries is filled.
DENSE_SHARE = 0.05

# The largest dense matrix that gets a full eigenvalue or singular value decomposition.
LARGEST_DENSE = 3000

# Each step of inverse iteration gains the square of the gap between the singular values.
INVERSE_ITERATIONS = 4


def norms(matrix: Any) -> np.ndarray:
    """The Euclidean norm of each row of a sparse matrix."""
    return np.sqrt(matrix.multiply(matrix).sum(axis=1))


def largest(matrix: Any) -> np.ndarray:
    """The largest magnitude in each row of a sparse matrix."""
    return abs(matrix).max(axis=1).toarray() if min(matrix.shape) else np.zeros(matrix.shape[0])


def scaled(matrix: Any, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Any:
    """`diag(rows) matrix diag(columns)`, without stored zeros."""
    result = sp.csr_array(matrix, copy=True)
    if rows is not None:
        result.data *= np.repeat(rows, np.diff(result.indptr))
    if columns is not None:
        result.data *= columns[result.indices]
    result.eliminate_zeros()
    return result


def inverse(sizes: np.ndarray) -> np.ndarray:
    """The reciprocals, and 1 in place of that of 0."""
    return 1 / np.where(sizes > 0, sizes, 1.0)


def factored(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The solve with a nonsingular sparse matrix."""
    if matrix.nnz < DENSE_SHARE * matrix.shape[0] ** 2:
        return splu(sp.csc_array(matrix)).solve
    factors = scipy.linalg.lu_factor(matrix.toarray(), check_finite=False)
    return functools.partial(scipy.linalg.lu_solve, factors, check_finite=False)


def as_float64(array: Any) -> np.ndarray:
    return np.array(array, np.float64)
