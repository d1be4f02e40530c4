"""Quadratic and linear programs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.model import INFINITY, Model
from jaxopt_degen.problems import arrays, sparse_arrays
from jaxopt_degen.problems.affine import AffineModel, LPModel
from jaxopt_degen.problems.base import Problem
from jaxopt_degen.problems.inputs import working_dtype
from jaxopt_degen.problems.layout import Layout

# An entry of P this small beside its two diagonal entries does not make P a triangle, so that a
# diagonal P can be perturbed one entry at a time, as finite differences do.
_NEGLIGIBLE_ENTRY = 2e-4


class _LinearlyConstrained(Problem):
    """The linear constraints that a QP and an LP have in common."""

    def __init__(self, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any) -> None:
        self.G, self.h = arrays.check_block(G, h, ("G", "h"))
        self.A, self.b = arrays.check_block(A, b, ("A", "b"))
        self.lb, self.ub = arrays.check_box(lb, ub)

    def _with_objective(self, P: Any, q: Any) -> tuple[Model, Layout]:
        data = P, q, self.G, self.h, self.A, self.b
        model = _build(working_dtype(data), *data, self.lb, self.ub)
        return model, arrays.vector_layout(model)


class QP(_LinearlyConstrained):
    """Minimize `x'Px/2 + q'x` with `Gx <= h`, `Ax = b` and `lb <= x <= ub`.

    Rows may be dependent and `P` singular. The default solver needs the objective to be convex;
    `InteriorPoint` finds a local minimum of any other. Matrices may be arrays, or SciPy, BCOO or
    BCSR matrices. The solve is sparse if `P` is.

    Args:
        P: The whole matrix, of which the symmetric part counts. One triangle alone is `INVALID`.
        q: The linear term.
        G, h: The inequalities. A row whose `h` is infinite is absent.
        A, b: The equalities.
        lb, ub: Scalars or vectors. Entries may be infinite or equal.

    Raises:
        TypeError: If `P` or `q` is None, or an argument is not a real array.
        ValueError: If only one of `G` and `h` or of `A` and `b` is given, or a matrix is ragged.
            The solve raises it if `q` is empty or the shapes do not agree.

    Example:
        >>> problem = jd.QP(jnp.eye(2), [-1.0, -2.0], A=[1.0, 1.0], b=2.0, lb=0.0)
        >>> print(jd.solve(problem).x.round(2))
        [0.5 1.5]
    """

    _fields = ("P", "q", "G", "h", "A", "b", "lb", "ub")

    def __init__(
        self,
        P: Any,
        q: Any,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lb: Any = None,
        ub: Any = None,
    ) -> None:
        if P is None:
            raise TypeError("P is None. For a linear objective, use jd.LP.")
        self.P, self.q = arrays.check_matrix(P, "P"), arrays.check_array(q, "q")
        super().__init__(G, h, A, b, lb, ub)

    def _flatten(self) -> tuple[Model, Layout]:
        return self._with_objective(self.P, self.q)


class LP(_LinearlyConstrained):
    """Minimize `c'x` with `Gx <= h`, `Ax = b` and `lb <= x <= ub`.

    Args:
        c: The cost vector.
        G, h, A, b, lb, ub: As in `QP`. In particular, `x` is free unless `lb` is given. The solve
            is sparse if `G` or `A` is.

    Raises:
        TypeError, ValueError: As in `QP`, with `c` in place of `q`.

    Example:
        >>> problem = jd.LP([-1.0, -1.0], G=[[1.0, 2.0], [2.0, 1.0]], h=[3.0, 3.0], lb=0.0)
        >>> print(jd.solve(problem).x.round(2))
        [1. 1.]
    """

    _fields = ("c", "G", "h", "A", "b", "lb", "ub")

    def __init__(
        self,
        c: Any,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lb: Any = None,
        ub: Any = None,
    ) -> None:
        self.c = arrays.check_array(c, "c")
        super().__init__(G, h, A, b, lb, ub)

    def _flatten(self) -> tuple[Model, Layout]:
        return self._with_objective(None, self.c)


def _build(
    dtype: np.dtype, P: Any, q: Any, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any
) -> AffineModel:
    """The model of a QP, or of an LP if `P` is None."""
    q = arrays.as_cost(q, "c" if P is None else "q", dtype)
    n, x0 = q.size, jnp.zeros_like(q)
    G, h = arrays.as_block(G, h, ("G", "h"), n, dtype)
    A, b = arrays.as_block(A, b, ("A", "b"), n, dtype)
    well_formed = ~jnp.any(h <= -INFINITY) & ~jnp.any(jnp.abs(b) >= INFINITY)
    if P is not None:
        P = arrays.as_square(P, "P", n, dtype)
        well_formed &= ~_is_one_triangle(P)
    curvature, coefficients = _matrices(P, A, G, dtype)
    return (LPModel if P is None else AffineModel)(
        x0=x0,
        lb=arrays.as_bound(lb, "lb", x0),
        ub=arrays.as_bound(ub, "ub", x0),
        equalities=b.size,
        inequalities=h.size,
        matrix=curvature,
        vector=q,
        coefficients=coefficients,
        limits=jnp.concatenate([b, jnp.where(h >= INFINITY, jnp.inf, h)]),
        well_formed=well_formed,
    )


def _matrices(P: Any, A: Any, G: Any, dtype: np.dtype) -> tuple[Matrix, Matrix]:
    """The Hessian and the rows: sparse if `P` is, or for an LP if `A` or `G` is."""
    square = A.shape[1], A.shape[1]
    if isinstance(P, SparseMatrix):
        return sparse_arrays.symmetric_part(P), sparse_arrays.stack(A, G)
    if P is None and (isinstance(A, SparseMatrix) or isinstance(G, SparseMatrix)):
        return sparse_arrays.zeros(square, dtype), sparse_arrays.stack(A, G)
    curvature = jnp.zeros(square, dtype) if P is None else (P + P.T) / 2
    rows = jnp.concatenate([sparse_arrays.as_dense(A), sparse_arrays.as_dense(G)])
    return DenseMatrix(curvature), DenseMatrix(rows)


def _is_one_triangle(P: Array | SparseMatrix) -> Array:
    """Whether `P` is stored as other solvers ask, in which case its symmetric part is not meant."""
    i: Any
    j: Any
    if isinstance(P, SparseMatrix):
        entries, i, j = P.entries, P.pattern.rows, P.pattern.columns
        root = jnp.sqrt(jnp.abs(P.diagonal()))
        scale = root[i] * root[j]
    else:
        entries, (i, j) = P, jnp.indices(P.shape, jnp.int32, sparse=True)
        root = jnp.sqrt(jnp.abs(jnp.diag(P)))
        scale = root[:, None] * root[None, :]
    matters = jnp.abs(entries) > _NEGLIGIBLE_ENTRY * scale
    only_above = jnp.any(matters & (i < j)) & ~jnp.any((entries != 0) & (i > j))
    only_below = jnp.any(matters & (i > j)) & ~jnp.any((entries != 0) & (i < j))
    return only_above | only_below
