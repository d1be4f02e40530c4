"""The Hessian on the critical cone, in units in which a curvature up to 1 may be noise."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxopt_degen.diagnostics.dependence import Rows
from jaxopt_degen.diagnostics.linear import maximize
from jaxopt_degen.diagnostics.matrices import (
    DENSE_SHARE,
    INVERSE_ITERATIONS,
    LARGEST_DENSE,
    factored,
    inverse,
    largest,
    norms,
    scaled,
)
from jaxopt_degen.trees import pseudorandom

# The most unknowns of a sparse problem that get a basis and its eigenvalues.
_MOST_SPARSE_UNKNOWNS = 800

# Copositivity is NP-hard. The faces of a cone are enumerated if it has at most this many.
_MOST_FACES = 2**10

# Weights of the rows beside a Hessian of size 1. The first leaves the least roundoff, and the last
# outweighs the most negative curvature across them.
_PENALTIES = (1e2, 1e5, 1e8)

# The square of a row with more entries than this would fill the matrix.
_LONGEST_SQUARED = 300


@dataclasses.dataclass(frozen=True)
class Curvature:
    """
    Attributes:
        positive: Whether the curvature is positive all over the cone, or None if that is not known.
        witness: A direction in the cone along which it is not, in the user's units.
        negative: Whether it is clearly negative along that.
        isolated: Whether 0 alone solves the linearized problem on the cone, or None if not known.
        ray: Another solution of that problem.
    """

    positive: bool | None
    witness: np.ndarray | None = None
    negative: bool = False
    isolated: bool | None = None
    ray: np.ndarray | None = None


def on_cone(
    hessian: Any, noise: np.ndarray, rows: Rows, weak: np.ndarray, tolerance: float
) -> Curvature:
    """Examine the directions that keep the `weak` rows at most 0, and the other rows at 0.

    Args:
        noise: For each unknown, the curvature that counts as 0.
        tolerance: The singular value of the rows that counts as 0.
    """
    held = rows.jacobian[~weak]
    # Bounds simply remove their unknowns, which leaves many large problems small.
    single = held[np.diff(held.indptr) == 1]
    free = np.setdiff1d(np.arange(noise.size), single.indices)
    hessian, held, sides = hessian[free][:, free], held[:, free], rows.jacobian[weak][:, free]
    held = held[np.diff(held.indptr) > 0]
    dense = hessian.nnz + held.nnz > DENSE_SHARE * free.size**2
    if free.size <= (LARGEST_DENSE if dense else _MOST_SPARSE_UNKNOWNS):
        result = _with_basis(hessian, noise[free], held.toarray(), sides.toarray(), tolerance)
    else:
        result = _with_factors(hessian, noise[free], held, sides, tolerance)

    def whole(part: np.ndarray | None) -> np.ndarray | None:
        return None if part is None else np.bincount(free, part / np.abs(part).max(), noise.size)

    return dataclasses.replace(result, witness=whole(result.witness), ray=whole(result.ray))


def _null_space(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, values, vectors = np.linalg.svd(matrix, full_matrices=matrix.shape[0] < matrix.shape[1])
    return vectors[np.sum(values > tolerance) :].T


def _with_basis(
    hessian: Any, noise: np.ndarray, held: np.ndarray, sides: np.ndarray, tolerance: float
) -> Curvature:
    basis = _null_space(held, tolerance)
    if not basis.size:
        return Curvature(True, isolated=True)
    lengths = np.linalg.norm(sides @ basis, axis=1)
    sides, root = sides[lengths > tolerance], np.sqrt(noise)[:, None]
    basis = np.linalg.qr(root * basis)[0] / root
    reduced, sides = basis.T @ (hessian @ basis), sides @ basis
    sides /= np.linalg.norm(sides, axis=1, keepdims=True)
    values, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
    if values[0] > 1:
        return Curvature(True, isolated=True)

    def lifted(vector: np.ndarray | None) -> np.ndarray | None:
        return None if vector is None else basis @ vector

    if values[0] >= -1:
        flat = vectors[:, values <= 1]
        witness = _ray(flat, np.zeros_like(flat), sides, tolerance)
        if witness is None:
            return Curvature(True, isolated=True)
        # The symmetric part is 0 along these, but the rest of an operator may still resist.
        skew = (reduced - reduced.T) / 2 @ flat
        ray = witness if np.abs(skew).max() <= 1 else _ray(flat, skew, sides, tolerance)
        return Curvature(False, lifted(witness), False, ray is None, lifted(ray))
    if not sides.size:
        kernel = _null_space(reduced, 1.0)
        ray = kernel[:, 0] if kernel.size else None
        return Curvature(False, lifted(vectors[:, 0]), True, ray is None, lifted(ray))
    least, witness, exhausted = _least_on_faces((reduced + reduced.T) / 2, sides, tolerance)
    if witness is None:
        return Curvature(True, isolated=True) if exhausted else Curvature(None)
    is_ray = least >= -1 and np.linalg.norm(reduced @ witness) <= 1
    if is_ray:
        return Curvature(False, lifted(witness), False, False, lifted(witness))
    return Curvature(False, lifted(witness), least < -1)


def _ray(
    span: np.ndarray, force: np.ndarray, sides: np.ndarray, tolerance: float
) -> np.ndarray | None:
    """Some `span t != 0` within the `sides`, whose `force t` they can balance. Noise is up to 1."""
    lineality = _null_space(np.vstack([force, sides @ span / tolerance]), 1.0)
    if lineality.size:
        return span @ lineality[:, 0]
    if not sides.size:
        return None
    width, count = span.shape[1], len(sides)
    inward = np.pad(
        np.where(np.abs(sides @ span) > tolerance, sides @ span, 0.0), ((0, 0), (0, count))
    )
    balance = np.hstack([force / np.abs(force).max(), sides.T]) if force.any() else None
    # The solutions form a cone, so one of two opposite objectives gains on it unless it is 0.
    for sign in (1, -1):
        gain = np.pad(sign * pseudorandom(width), (0, count))
        bounds = [(-1, 1)] * width + [(0, None)] * count
        best = maximize(gain, inward, np.zeros(count), bounds, balance)
        if best is not None and np.abs(best[:width]).max() > 0.5:
            return span @ best[:width]
    return None


def _least_on_faces(
    matrix: np.ndarray, sides: np.ndarray, tolerance: float
) -> tuple[float, np.ndarray | None, bool]:
    """A curvature up to 1 within the `sides`, its direction, and whether all faces were seen.

    The least curvature on a cone is the least eigenvalue on the span of one of its faces.
    """
    count = len(sides)
    subsets = (s for size in range(count + 1) for s in itertools.combinations(range(count), size))
    least, witness = 1.0, None
    for subset in itertools.islice(subsets, _MOST_FACES if len(matrix) <= 100 else 1):
        face = _null_space(sides[list(subset)], tolerance)
        if not face.size:
            continue
        values, vectors = np.linalg.eigh(face.T @ matrix @ face)
        for direction in (face @ vectors[:, 0], -face @ vectors[:, 0]):
            if values[0] <= least and np.all(sides @ direction <= tolerance):
                least, witness = values[0], direction
        if least < -1:
            break
    return least, witness, next(subsets, None) is None


def _with_factors(
    hessian: Any, noise: np.ndarray, held: Any, sides: Any, tolerance: float
) -> Curvature:
    """What sparse factorizations can prove: a positive curvature, or a direction without any."""
    sizes = largest(hessian)
    columns = np.sqrt(inverse(np.maximum(sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)))
    matrix, rows = scaled(hessian, columns, columns), scaled(held, columns=columns)
    rows, floor = scaled(rows, inverse(norms(rows))), noise * columns**2
    if any(_is_definite((matrix + matrix.T) / 2, floor, rows, weight) for weight in _PENALTIES):
        return Curvature(True, isolated=True)
    shift = np.concatenate([np.maximum(floor, tolerance), np.full(rows.shape[0], -tolerance)])
    solve = factored(sp.block_array([[matrix, rows.T], [rows, None]]) + sp.diags_array(shift))
    vector = pseudorandom(noise.size)
    for _ in range(INVERSE_ITERATIONS):
        vector /= np.linalg.norm(vector)
        vector = solve(shift * np.pad(vector, (0, rows.shape[0])))[: noise.size]
    # Only a null vector keeps its length.
    if np.linalg.norm(vector) < 0.5:
        return Curvature(None, isolated=None if sides.shape[0] else True)
    for direction in (columns * vector, -columns * vector):
        if np.all(sides @ direction <= tolerance * np.linalg.norm(direction)):
            return Curvature(False, direction, False, False, direction)
    return Curvature(None)


def _is_definite(matrix: Any, floor: np.ndarray, rows: Any, weight: float) -> bool:
    """Whether `matrix + weight rows' rows` exceeds `floor`, and its own roundoff."""
    long = np.diff(rows.indptr) > _LONGEST_SQUARED
    total = matrix + weight * (rows[~long].T @ rows[~long])
    total -= sp.diags_array(floor + 4 * np.finfo(float).eps * abs(total).sum(axis=1))
    border = -sp.eye_array(int(long.sum())) / weight
    whole = sp.block_array([[total, rows[long].T], [rows[long], border]], format="csc")
    try:
        factors = splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # A pivot is exactly 0.
        return False
    # With all pivots on the diagonal, their signs are those of the eigenvalues.
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return on_diagonal and np.sum(factors.U.diagonal() > 0) == matrix.shape[0]
