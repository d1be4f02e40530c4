"""Matrices given in a sparse format: reading them, and combining them without making them dense."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg import memory
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.problems.inputs import check_real

# Enough for the matrices of the problems that one process alternates between.
_CACHE_SIZE = 32


def read(value: Any, name: str) -> SparseMatrix | None:
    """A SciPy, BCOO or BCSR matrix, if the places of its entries are known. Stored zeros stay."""
    module = type(value).__module__
    if module.startswith("scipy.sparse") and value.ndim == 2:
        stored = value.tocoo()
        entries, places = stored.data, np.stack([stored.row, stored.col])
    elif module.startswith("jax.experimental.sparse") and value.n_sparse == value.ndim == 2:
        indices = value.indices, getattr(value, "indptr", None)
        if any(isinstance(index, jax.core.Tracer) for index in indices):
            cure = "Pass only its entries through jit or vmap, and close over its indices."
            _check_room(value.shape, f"{name}, whose indices are traced,", cure)
            return None
        entries, places = value.data, _places(*indices)
    else:
        return None
    entries = check_real(entries, name)
    # JAX pads its formats with indices that are out of range.
    inside = np.all(places < np.array(value.shape)[:, None], axis=0)
    pattern = _shared(Pattern(value.shape, *places[:, inside]))
    slots = np.where(inside, pattern.find(*places), pattern.size)
    if np.array_equal(slots, np.arange(pattern.size)):
        return SparseMatrix(entries, pattern)
    if isinstance(entries, np.ndarray):
        sums: Any = np.bincount(slots, entries, pattern.size)[: pattern.size]
        return SparseMatrix(sums.astype(entries.dtype), pattern)
    return SparseMatrix(jax.ops.segment_sum(entries, slots, pattern.size), pattern)


def _places(indices: Array, pointers: Array | None) -> np.ndarray:
    if pointers is None:
        return np.asarray(indices).T
    rows = np.searchsorted(np.asarray(pointers), np.arange(indices.size), "right") - 1
    return np.stack([rows, np.asarray(indices)])


@functools.lru_cache(_CACHE_SIZE)
def _shared(pattern: Pattern) -> Pattern:
    """One object for equal patterns, so that a new problem with them is not traced again."""
    return pattern


def _check_room(shape: Sequence[int], what: str, cure: str) -> None:
    itemsize = jax.dtypes.canonicalize_dtype(float).itemsize
    if shape[0] * shape[1] > memory.most_entries(itemsize):
        raise memory.refusal(f"{what} is made dense. That", shape[0] * shape[1], itemsize, cure)


def as_dense(matrix: Array | SparseMatrix) -> Array:
    """A matrix that stands beside a dense `P`, whose factor is full in any case."""
    if not isinstance(matrix, SparseMatrix):
        return matrix
    _check_room(matrix.shape, "A sparse matrix beside a dense P", "Give P as a sparse matrix too.")
    places = matrix.pattern.rows, matrix.pattern.columns
    return jnp.zeros(matrix.shape, matrix.entries.dtype).at[places].set(matrix.entries)


def zeros(shape: tuple[int, int], dtype: np.dtype) -> SparseMatrix:
    return SparseMatrix(jnp.zeros(0, dtype), Pattern(shape, [], []))


def stack(top: Array | SparseMatrix, bottom: Array | SparseMatrix) -> SparseMatrix:
    """The rows of both. All entries of a dense one count, as they are data."""
    first, second = (
        block
        if isinstance(block, SparseMatrix)
        else SparseMatrix(
            block.ravel(), Pattern((len(block), block.shape[1]), *np.indices(block.shape))
        )
        for block in (top, bottom)
    )
    pattern = Pattern(
        (first.shape[0] + second.shape[0], first.shape[1]),
        np.concatenate([first.pattern.rows, first.shape[0] + second.pattern.rows]),
        np.concatenate([first.pattern.columns, second.pattern.columns]),
    )
    return SparseMatrix(jnp.concatenate([first.entries, second.entries]), pattern)


def symmetric_part(matrix: SparseMatrix) -> SparseMatrix:
    """`(A + A') / 2`."""
    both = matrix.pattern.symmetrized()
    padded = jnp.append(matrix.entries, 0)
    own, mirrored = (
        matrix.pattern.find(*places)
        for places in ((both.rows, both.columns), (both.columns, both.rows))
    )
    return SparseMatrix((padded[own] + padded[mirrored]) / 2, both)
