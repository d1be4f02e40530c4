"""Which active rows depend on one another, exactly or nearly."""

import dataclasses
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxopt_degen.diagnostics.elimination import eliminate
from jaxopt_degen.diagnostics.local import Local
from jaxopt_degen.diagnostics.matrices import (
    DENSE_SHARE,
    INVERSE_ITERATIONS,
    LARGEST_DENSE,
    factored,
    inverse,
    norms,
    scaled,
)
from jaxopt_degen.kkt.precision import ERROR_BOUND, KANTOROVICH
from jaxopt_degen.trees import pseudorandom

# The most rows of a sparse matrix that get a full singular value decomposition.
_MOST_SPARSE_ROWS = 500

# Inverse iteration finds this many of the least singular vectors of a larger matrix.
_VECTORS = 16

# Curvature cannot make a singular value above this vanish within any solver's tolerance.
_LARGEST_VANISHING = 0.1

# A row takes part in a near dependence if its weight is this share of the largest.
_NEAR_SHARE = 0.03


@dataclasses.dataclass(frozen=True)
class Rows:
    """Some rows of a problem, each divided by the norm of its gradient.

    Attributes:
        index: Their numbers in the model.
        factors: What each was multiplied by.
        jacobian: Its rows are unit vectors, or 0 where a gradient vanishes at the solution.
    """

    at: Local
    index: np.ndarray
    factors: np.ndarray
    jacobian: Any
    flat: np.ndarray

    @staticmethod
    def of(at: Local, index: np.ndarray) -> "Rows":
        slopes, curvatures = at.slopes[index], at.curvatures[index]
        flat = slopes <= at.precision.touching * curvatures
        flat |= slopes**2 <= KANTOROVICH * curvatures * np.abs(at.rows[index])
        factors = inverse(np.where(flat, curvatures, slopes))
        return Rows(at, index, factors, scaled(at.jacobian[index], factors * ~flat), flat)

    @property
    def is_equality(self) -> np.ndarray:
        return self.at.is_equality[self.index]

    @property
    def multipliers(self) -> np.ndarray:
        y = self.at.y[self.index] / self.factors
        return np.where(self.is_equality, y, np.maximum(y, 0.0))


@dataclasses.dataclass(frozen=True)
class Dependence:
    """
    Attributes:
        null: Sparse columns that combine rows to 0, each with as few rows as it can have.
        near: Columns that combine rows to nearly 0.
        vanishing: Orthonormal columns whose combinations are at most small here, and 0 at the
            solution.
        exact: How many of these are 0 here too, as far as can be told.
        least: The least singular value among those of `near`.
        noise: The size of what `null` leaves of the rows.
        complete: Whether `null` spans all dependences.
    """

    null: Any
    near: Any
    vanishing: np.ndarray
    exact: int
    least: float
    noise: float
    complete: bool = True


def find_dependence(rows: Rows) -> Dependence:
    """The dependences among rows."""
    matrix, precision = rows.jacobian, rows.at.precision
    matrix = matrix[:, np.unique(matrix.indices)]
    count = matrix.shape[0]
    dense = matrix.nnz > DENSE_SHARE * count**2
    if count <= (LARGEST_DENSE if dense else _MOST_SPARSE_ROWS):
        return _classify(rows, *_all_singular(matrix.toarray()))
    found = _classify(rows, *_least_singular(matrix, precision.zero))
    if not found.exact and found.null.shape[1] < _VECTORS:
        return found
    eliminated = eliminate(matrix, precision)
    if eliminated is not None:
        redundant, null = eliminated
        if np.all(norms(null.T @ matrix) <= ERROR_BOUND * precision.zero * norms(null.T)):
            basis = np.setdiff1d(np.arange(count), redundant)
            some, values = _least_singular(matrix[basis], precision.zero)
            vectors = np.zeros((count, values.size))
            vectors[basis] = some
            rest = _classify(rows, vectors, values)
            null = sp.hstack([null, rest.null], format="csc")
            return dataclasses.replace(rest, null=null, complete=rest.null.shape[1] < _VECTORS)
    return dataclasses.replace(found, complete=found.null.shape[1] < _VECTORS)


def groups(combinations: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and the columns of each block that shares no row with the others."""
    count = combinations.shape[0]
    if combinations.shape[1] == 0:
        return []
    graph = sp.block_array([[None, combinations], [combinations.T, None]], format="csr")
    _, labels = connected_components(graph, directed=False)
    order = np.argsort(labels, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [(p[p < count], p[p >= count] - count) for p in parts if p.size > 1]


def _all_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A left singular vector for every row, and their singular values."""
    count, width = matrix.shape
    if not matrix.size:
        return np.eye(count), np.zeros(count)
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=count > width)
    return vectors, np.pad(values, (0, count - values.size))


def _least_singular(matrix: Any, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors with the least singular values, and those."""
    count, width = matrix.shape
    if count <= _VECTORS:
        return _all_singular(matrix.toarray())
    # This inverts JJ' + shift^2 without forming it, which would lose half of the digits.
    blocks = [[shift * sp.eye_array(width), matrix.T], [matrix, -shift * sp.eye_array(count)]]
    solve, vectors = factored(sp.block_array(blocks)), pseudorandom(count, _VECTORS)
    for _ in range(INVERSE_ITERATIONS):
        vectors = np.linalg.qr(solve(np.pad(vectors, ((width, 0), (0, 0))))[width:])[0]
    rotation, values = _all_singular((matrix.T @ vectors).T)
    return vectors @ rotation, values


def _classify(rows: Rows, vectors: np.ndarray, values: np.ndarray) -> Dependence:
    at, precision = rows.at, rows.at.precision
    gap = values[values > _LARGEST_VANISHING].min(initial=1.0)
    vectors, values = vectors[:, values <= _LARGEST_VANISHING], values[values <= _LARGEST_VANISHING]
    factors = rows.factors * ~rows.flat
    curvature = np.linalg.norm(scaled(at.jacobian_rate[rows.index], factors).T @ vectors, axis=0)
    roundoff = precision.eps * (factors * at.reach[rows.index]) @ np.abs(vectors)
    offset = np.abs((factors * at.rows[rows.index]) @ vectors) + roundoff
    # The error in x tilts curved rows, but too large an error is no excuse for an angle.
    tilt = ERROR_BOUND * min(at.error, precision.zero) * curvature
    exact = values <= precision.zero + np.minimum(tilt, ERROR_BOUND * precision.zero)
    vanishing = ~exact & (values**2 <= KANTOROVICH * curvature * offset)
    null = exact | vanishing
    near = vanishing | (~exact & (values < precision.clear) & _cancel(rows, vectors))
    noise = max(precision.zero, values[null].max(initial=0.0))
    # A singular vector is known to within the noise over the gap to the next singular value.
    uncertainty = ERROR_BOUND * max(precision.eps, values[null].max(initial=0.0))
    uncertainty = np.clip(uncertainty / values[~null].min(initial=gap), precision.zero, _NEAR_SHARE)
    return Dependence(
        null=_echelon(vectors[:, null], uncertainty),
        near=_echelon(vectors[:, near], _NEAR_SHARE),
        vanishing=vectors[:, null],
        exact=int(exact.sum()),
        least=float(values[near].min(initial=1.0)),
        noise=float(noise),
    )


def _cancel(rows: Rows, vectors: np.ndarray) -> np.ndarray:
    """Which combinations are small beside their terms, with each unknown in its own size."""
    size = rows.at.size[:, None]
    left = np.linalg.norm(size * (rows.jacobian.T @ vectors), axis=0)
    terms = np.linalg.norm(size * (abs(rows.jacobian).T @ np.abs(vectors)), axis=0)
    return left <= ERROR_BOUND * rows.at.precision.clear * terms


def _echelon(vectors: np.ndarray, negligible: float) -> Any:
    """The sparse basis of the same span, in which each column has a row to itself."""
    if not vectors.size:
        return sp.csc_array(vectors)
    own = scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]]
    basis = np.linalg.solve(vectors[own].T, vectors.T).T
    return sp.csc_array(np.where(np.abs(basis) > negligible, basis, 0.0))
