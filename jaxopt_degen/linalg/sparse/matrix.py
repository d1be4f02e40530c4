"""Sparse matrices, and the Newton system that is made of them.

The bounds go into the Hessian's diagonal, and each other row is scaled by the root of its weight.
That leaves `[[H, J'], [J, -I]]`, in which a weight of 0 is no special case.
"""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.matrix import Assembled, Factors, Jacobian, Matrix, Method
from jaxopt_degen.linalg.refinement import refine
from jaxopt_degen.linalg.sparse import operations
from jaxopt_degen.linalg.sparse.analysis import Analysis, analyse
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.trees import epsilon, magnitude, max_abs, record, static, traced_once

# Without pivoting, a small pivot magnifies the roundoff in all that it touches. Raising it to eps
# to this power of its neighbours balances that error against the one it makes.
_FLOOR_EXPONENT = 0.5

# In a convex problem all that such a pivot adds to its rows has one sign, so it may be smaller.
# Rows of small weight, as in the search for the least violation, need that.
_CONVEX_FLOOR_EXPONENT = 0.75

# A pivot also stays this many roundoffs above the weight of its rows, so that their stabilization
# survives. Taking those rows first would blur it by as much.
_FLOOR_ROUNDOFFS = 4.0


@record
class SparseMatrix:
    """A `Matrix` that stores the entries of a pattern.

    Attributes:
        semidefinite: Whether it is the Hessian of a convex problem, whose Newton matrix may be
            factored in any order.
    """

    entries: Array
    pattern: Pattern = static()
    semidefinite: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def times(self, vector: Array) -> Array:
        return self._product(vector, transposed=False)

    def transpose_times(self, vector: Array) -> Array:
        return self._product(vector, transposed=True)

    def _product(self, vector: Array, transposed: bool) -> Array:
        if self.pattern.size == 0:
            return jnp.zeros(self.pattern.shape[transposed], vector.dtype)
        return operations.Product(self.pattern, transposed)(self.entries, vector)[0]

    def transpose(self) -> SparseMatrix:
        pattern = self.pattern.transpose()
        return SparseMatrix(
            _take(self.entries, self.pattern.find(pattern.columns, pattern.rows)), pattern
        )

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> SparseMatrix:
        entries = self.entries if rows is None else _take(rows, self.pattern.rows) * self.entries
        entries = entries if columns is None else entries * _take(columns, self.pattern.columns)
        return SparseMatrix(entries, self.pattern)

    def magnitudes(self) -> SparseMatrix:
        return SparseMatrix(magnitude(self.entries), self.pattern)

    def row_norms(self) -> Array:
        if self.pattern.size == 0:
            return jnp.zeros(self.pattern.shape[0], self.entries.dtype)
        return operations.RowNorms(self.pattern)(self.entries)[0]

    def diagonal(self) -> Array:
        index = range(self.pattern.shape[0])
        places = self.pattern.find(index, index)
        if self.pattern.size == 0:
            return jnp.zeros(places.size, self.entries.dtype)
        return jnp.asarray(self.entries).at[places].get(mode="fill", fill_value=0)

    def assemble(self, jacobian: Jacobian, weights: Array, method: Method) -> Assembled:
        assert isinstance(jacobian.matrix, SparseMatrix)
        general, _ = jacobian.split(weights)
        rows = jacobian.matrix.scaled(jnp.sqrt(general))
        diagonal = jnp.zeros(self.pattern.shape[0], weights.dtype)
        diagonal += jacobian.bound_curvature(weights)
        analysis = analyse(self.pattern, rows.pattern, weights.dtype.itemsize, self.semidefinite)
        floors = _floors(self, rows, general, analysis, method)
        return _Augmented(self, rows, diagonal, floors, analysis, method is Method.DEFINITE)


def as_semidefinite(hessian: Matrix) -> Matrix:
    """The same Hessian, with the promise that it is convex along the equalities."""
    return replace(hessian, semidefinite=True) if isinstance(hessian, SparseMatrix) else hessian


def _take(vector: Array, places: np.ndarray) -> Array:
    """`vector[places]` as one equation, for places that are known to be inside it."""
    if places.size == 0:
        return jnp.zeros(0, vector.dtype)
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, places[:, None], numbers, (1,), mode="promise_in_bounds")


def _floors(
    hessian: SparseMatrix, rows: SparseMatrix, weights: Array, analysis: Analysis, method: Method
) -> Array | None:
    """The least magnitude of each unknown's pivot, or None if this is Cholesky's factorization."""
    if method is Method.DEFINITE and not analysis.waiting.any():
        return None
    eps = epsilon(weights)
    squares = SparseMatrix(jnp.where(analysis.waiting, rows.entries**2, 0.0), rows.pattern)
    exponent = _CONVEX_FLOOR_EXPONENT if hessian.semidefinite else _FLOOR_EXPONENT
    shares = eps**exponent / jnp.maximum(1.0, weights) + _FLOOR_ROUNDOFFS * eps
    floors = squares.transpose_times(shares)
    if method is Method.PIVOTED:
        # A Hessian that is indefinite or skew has zero pivots of its own, and heavy rows leave
        # one that is nothing but roundoff.
        off_diagonal = hessian.pattern.rows != hessian.pattern.columns
        coupling = SparseMatrix(jnp.where(off_diagonal, hessian.entries, 0.0), hessian.pattern)
        heavy = SparseMatrix(rows.entries**2, rows.pattern).transpose_times(jnp.ones_like(weights))
        floors += eps**_FLOOR_EXPONENT * coupling.row_norms() + eps * heavy
    return floors


@record
class _Augmented:
    """`[[hessian + diag(diagonal), rows'], [rows, -I]]`."""

    hessian: SparseMatrix
    rows: SparseMatrix
    diagonal: Array
    floors: Array | None
    analysis: Analysis = static()
    definite: bool = static()

    @traced_once
    def factor(self, shift: Array) -> _Factors:
        m, diagonal = self.rows.pattern.shape[0], self.diagonal + shift
        floors = jnp.zeros_like(diagonal) if self.floors is None else self.floors
        # A row's pivot is at most -1 unless the Hessian is indefinite, or roundoff has ruined it.
        row_floor = 0.0 if self.definite else -1.0
        entries = [self.hessian.entries] + [self.rows.entries] * (1 if self.definite else 2)
        factor, negatives = operations.Factor(self.analysis, self.definite)(
            jnp.pad(diagonal, (0, m), constant_values=-1),
            jnp.pad(floors, (0, m), constant_values=row_floor),
            jnp.concatenate(entries),
        )
        ok = negatives == m if self.definite else jnp.isfinite(negatives)
        exact = None if self.floors is None else (self.hessian, diagonal)
        return _Factors(factor, ok, exact, self.analysis, self.definite)


def unrefined(factors: Factors) -> Factors:
    """Factors that substitute only once, for a caller that refines both equations itself."""
    if isinstance(factors, _Factors) and factors.exact and factors.exact[0].semidefinite:
        return replace(factors, exact=None)
    return factors


@record
class _Factors:
    """
    Attributes:
        exact: The Hessian and its diagonal, if the factor may be that of a matrix nearby.
    """

    factor: Array
    ok: Array
    exact: tuple[SparseMatrix, Array] | None
    analysis: Analysis = static()
    definite: bool = static()

    @traced_once
    def solve(
        self, jacobian: Jacobian, weights: Array, primal: Array, dual: Array
    ) -> tuple[Array, Array]:
        n = primal.size
        roots, wanted = jnp.sqrt(jacobian.split(weights)[0]), jacobian.split(dual)[0]
        right = jnp.concatenate([jacobian.bound_force(weights, primal, dual), roots * wanted])
        result = self._substitute(right)
        if self.exact is not None:
            result = self._refined(jacobian, roots, right, result)
        dx = result[:n]
        return dx, jnp.concatenate([roots * result[n:], *jacobian.bound_steps(weights, dx, dual)])

    def _substitute(self, right: Array) -> Array:
        return operations.Solve(self.analysis.elimination)(self.factor, right)[0]

    def _refined(self, jacobian: Jacobian, roots: Array, right: Array, result: Array) -> Array:
        assert self.exact is not None
        (hessian, diagonal), rows = self.exact, jacobian.matrix
        n = diagonal.size

        def correction(result: Array) -> Array:
            x, z = result[:n], result[n:]
            top = hessian.times(x) + diagonal * x + rows.transpose_times(roots * z)
            return self._substitute(right - jnp.concatenate([top, roots * rows.times(x) - z]))

        # Solvers refine a definite system themselves, and need only its rows to hold.
        if self.definite:
            return result + correction(result)

        def size(vector: Array) -> Array:
            return jnp.maximum(max_abs(vector[:n]), max_abs(roots * vector[n:]))

        def correct(solution: Array) -> tuple[Array, Array]:
            step = correction(solution)
            return step, size(step) * inverse(size(result))

        end = refine(correct, result, epsilon(result) ** _FLOOR_EXPONENT)
        return jnp.where(end.falling, end.solution, end.solution - end.correction)
