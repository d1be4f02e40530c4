"""The affine variational inequalities that are solved on the active rows of a `Cone`."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.model import Model
from jaxopt_degen.problems import sparse_arrays
from jaxopt_degen.problems.affine import LCPModel
from jaxopt_degen.problems.arrays import vector_layout
from jaxopt_degen.problems.layout import Layout
from jaxopt_degen.problems.lcp import LCP
from jaxopt_degen.sensitivity.one_sided.cone import Cone, all_multipliers
from jaxopt_degen.solve import solve
from jaxopt_degen.trees import record

# Affine problems take 5 to 30 iterations. One that is barely infeasible would take all it is given.
_MOST_ITERATIONS = 100


@record
class Affine:
    """The variational inequality in `d` whose operator is `(matrix + shift) d + vector`.

    Its rows are `J d + offsets`: 0 where they are `held`, and at most 0 where else `present`.
    """

    matrix: Matrix
    shift: Array
    vector: Array
    offsets: Array
    present: Array
    held: Array


def solve_affine(cone: Cone, problem: Affine, tol: Array) -> tuple[Array, Array, Array]:
    """The solution of an affine problem, its multipliers, and whether it was solved."""
    model, m, held = cone.model, cone.model.constraints, problem.held
    # Which rows are equalities is traced, so each inequality stands in both blocks, and is a
    # row of zeros or an absent row in one of them.
    loose = (problem.present & ~held)[model.equalities : m]
    rows = cone.jacobian.matrix
    coefficients = _stacked(rows.scaled(held[:m].astype(tol.dtype)), rows, model.equalities)
    limits = [
        jnp.where(held[:m], -problem.offsets[:m], 0.0),
        jnp.where(loose, -problem.offsets[model.equalities : m], jnp.inf),
    ]
    lb, ub = _box(cone, problem, tol)
    affine = LCPModel(
        x0=jnp.zeros_like(cone.x),
        lb=lb,
        ub=ub,
        equalities=m,
        inequalities=model.inequalities,
        matrix=_plus_identity(problem.matrix, problem.shift),
        vector=problem.vector,
        coefficients=coefficients,
        limits=jnp.concatenate(limits),
        well_formed=jnp.bool_(True),
    )
    solution = solve(_Built(affine), tol=tol, max_iter=_MOST_ITERATIONS)  # type: ignore[arg-type]
    found = solution.multipliers
    general = jnp.where(held[:m], found.eq, jnp.pad(found.ineq, (model.equalities, 0)))
    y = all_multipliers(model, replace(found, eq=general, ineq=None))
    return solution.x, y, solution.success


def _box(cone: Cone, problem: Affine, tol: Array) -> tuple[Array | None, Array | None]:
    """The bounds on the step. A bound that is held is one from both sides."""
    signs = [sign for sign, _ in cone.model.signed_bounds]
    if not signs:
        return None, None
    lb, ub = jnp.full_like(cone.x, -jnp.inf), jnp.full_like(cone.x, jnp.inf)
    parts = (cone.jacobian.split(v)[1] for v in (problem.offsets, problem.present, problem.held))
    for sign, offsets, present, held in zip(signs, *parts, strict=True):
        below, above = (present, held) if sign < 0 else (held, present)
        lb = jnp.where(below, jnp.maximum(lb, -sign * offsets), lb)
        ub = jnp.where(above, jnp.minimum(ub, -sign * offsets), ub)
    return lb, jnp.where(jnp.abs(ub - lb) <= tol, lb, ub)


class _Built(LCP):
    """A model as a problem. No public type has both rows and a matrix that is not symmetric."""

    _fields = ("model",)  # type: ignore[assignment]

    def __init__(self, model: Model) -> None:
        self.model = model

    def _flatten(self) -> tuple[Model, Layout]:
        return self.model, vector_layout(self.model)


def _stacked(top: Matrix, bottom: Matrix, first: int) -> Matrix:
    """All rows of one matrix, and those of another from the `first` on."""
    if isinstance(top, DenseMatrix) and isinstance(bottom, DenseMatrix):
        return DenseMatrix(jnp.concatenate([top.entries, bottom.entries[first:]]))
    assert isinstance(top, SparseMatrix) and isinstance(bottom, SparseMatrix)
    whole, start = bottom.pattern, bottom.pattern.pointers[first]
    shape = whole.shape[0] - first, whole.shape[1]
    rest = Pattern(shape, whole.rows[start:] - first, whole.columns[start:])
    return sparse_arrays.stack(top, SparseMatrix(bottom.entries[start:], rest))


def _plus_identity(matrix: Matrix, shift: Array) -> Matrix:
    if isinstance(matrix, DenseMatrix):
        return DenseMatrix(matrix.entries + shift * jnp.eye(len(matrix.entries), dtype=shift.dtype))
    assert isinstance(matrix, SparseMatrix)
    own, diagonal = matrix.pattern, np.arange(matrix.shape[0])
    both = Pattern(own.shape, np.append(own.rows, diagonal), np.append(own.columns, diagonal))
    entries = jnp.pad(matrix.entries, (0, 1))[own.find(both.rows, both.columns)]
    return SparseMatrix(entries + jnp.where(both.rows == both.columns, shift, 0.0), both)
