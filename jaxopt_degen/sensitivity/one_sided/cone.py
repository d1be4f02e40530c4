"""A problem linearized at its solution, and the affine problems that are solved on that.

Rows are divided by their norms. Unlike the model, an unknown with equal bounds has two inequalities
here, since a parameter may move them apart.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.kkt.activity import activity
from jaxopt_degen.kkt.precision import ERROR_BOUND, KANTOROVICH, Precision, irregular
from jaxopt_degen.kkt.sizes import sizes_at
from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.matrix import Jacobian, Matrix
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.model import INFINITY, Model
from jaxopt_degen.problems import sparse_arrays
from jaxopt_degen.problems.affine import LCPModel
from jaxopt_degen.problems.arrays import vector_layout
from jaxopt_degen.problems.layout import Layout, ravel
from jaxopt_degen.problems.lcp import LCP
from jaxopt_degen.problems.paired import PairedModel
from jaxopt_degen.solution import Multipliers
from jaxopt_degen.solve import solve
from jaxopt_degen.trees import epsilon, max_abs, record

# Multipliers whose forces exceed the gradient by eps to this power have diverged.
_DIVERGED_EXPONENT = -1 / 3

# Convexity along the held rows is tested with this power of eps as their weight, and the next as
# the shift. The shift covers both the roundoff of the weight and what a finite weight lets through.
_WEIGHT_EXPONENT = -0.45
_SHIFT_EXPONENT = 0.4

# Affine problems take 5 to 30 iterations. One that is barely infeasible would take all it is given.
_MOST_ITERATIONS = 100


def all_rows(model: Model, x: Array) -> Array:
    """The model's rows, but with both bounds of a fixed unknown."""
    bounds = [sign * (x - b) for sign, b in ((-1, model.lb), (1, model.ub)) if b is not None]
    return jnp.concatenate([model.functions(x)[1], *bounds])


def all_multipliers(model: Model, given: Multipliers) -> Array:
    """Those of `all_rows`."""
    pairs = (given.lower, model.lb), (given.upper, model.ub)
    bounds = [part for part, bound in pairs if bound is not None]
    return ravel([given.eq, given.ineq, bounds], model.x0.dtype)


@record
class Cone:
    """The active rows at a solution.

    Attributes:
        jacobian: Its rows have norm 1, or 0 if they are not active or their gradient vanishes.
        factors: What each active row was multiplied by, and 0 for the others.
        curvatures: About how fast the gradient of each of these rows changes.
        y: The solver's multipliers of these rows, with those that count as 0 made so.
        faint: What those were.
        error: About how far `x` is from the solution.
        has_multipliers: Whether they are not just what a solver makes of a point without any.
    """

    model: Model
    x: Array
    size: Array
    gradient: Array
    jacobian: Jacobian
    factors: Array
    curvatures: Array
    active: Array
    y: Array
    faint: Array
    error: Array
    has_multipliers: Array

    @staticmethod
    def at(model: Model, x: Array, y: Array, size: Array, error: Array) -> "Cone":
        precision, hessian = Precision(epsilon(x)), model.hessian(x, y)
        at, rates = jax.jvp(model.evaluate, (x,), (irregular(x.size).astype(x.dtype),))
        rows, is_equality = all_rows(model, x), _is_equality(model)
        slopes = at.jacobian.row_norms()
        curvatures = jnp.nan_to_num(rates.jacobian.row_norms(), posinf=0.0)
        present = is_equality | (rows > -INFINITY)
        rows = jnp.where(present, rows, 0.0)
        second_order = curvatures * jnp.abs(rows)
        sizes, error = sizes_at(model, size, at, hessian, y), jnp.maximum(error, precision.eps)
        values = jnp.where(present, rows, -jnp.inf)
        # The multiplier of a side that another branch held may be negative.
        signed = jnp.where(_is_side(model), jnp.abs(y), y)
        found = activity(is_equality, values, signed, sizes, error)
        active, counts = found.active, found.strong
        flat = (slopes <= jnp.maximum(error, precision.touching) * curvatures) | (
            slopes**2 <= KANTOROVICH * second_order
        )
        y, faint = jnp.where(counts, y, 0.0), jnp.where(active & ~counts & ~flat, y, 0.0)

        force = max_abs(jnp.maximum(jnp.abs(at.gradient), jnp.abs(rates.gradient) * size))
        carried = jnp.abs(y) * slopes
        limit = jnp.where(flat, precision.clear, precision.eps**_DIVERGED_EXPONENT) * force
        factors = jnp.where(active, inverse(jnp.where(flat, curvatures, slopes)), 0.0)
        jacobian = at.jacobian.scaled(jnp.where(flat, 0.0, factors))
        curvatures = jnp.where(flat, 0.0, factors * curvatures)
        tilts = ERROR_BOUND * error * curvatures[: model.constraints]
        return Cone(
            model=model,
            x=x,
            size=size,
            gradient=at.gradient,
            jacobian=replace(jacobian, matrix=_untilted(jacobian.matrix, tilts)),
            factors=factors,
            curvatures=curvatures,
            active=active,
            y=jnp.where(flat, 0.0, y * inverse(factors)),
            faint=faint * slopes,
            error=error,
            has_multipliers=jnp.all(carried <= limit) | (force == 0),
        )

    @property
    def is_equality(self) -> Array:
        return _is_equality(self.model)

    def is_convex(self, hessian: Matrix, held: Array) -> Array:
        """Whether a Hessian of size 1 is positive semidefinite along the `held` rows."""
        eps = epsilon(self.x)
        columns = jax.lax.rsqrt(jnp.maximum(hessian.row_norms(), Precision(eps).clear))
        rows = self.jacobian.scaled(jnp.ones_like(self.y), columns)
        weights = jnp.where(held, eps**_WEIGHT_EXPONENT * inverse(rows.row_norms()) ** 2, 0.0)
        system = NewtonSystem(hessian.scaled(columns, columns), rows, weights)
        return system.assemble().factor(jnp.asarray(eps**_SHIFT_EXPONENT, self.x.dtype)).ok

    def solve(self, problem: "Affine", tol: Array) -> tuple[Array, Array, Array]:
        """The solution of an affine problem, its multipliers, and whether it was solved."""
        model, m, held = self.model, self.model.constraints, problem.held
        # Which rows are equalities is traced, so each inequality stands in both blocks, and is a
        # row of zeros or an absent row in one of them.
        loose = (problem.present & ~held)[model.equalities : m]
        rows = self.jacobian.matrix
        coefficients = _stacked(rows.scaled(held[:m].astype(tol.dtype)), rows, model.equalities)
        limits = [
            jnp.where(held[:m], -problem.offsets[:m], 0.0),
            jnp.where(loose, -problem.offsets[model.equalities : m], jnp.inf),
        ]
        lb, ub = self._box(problem, tol)
        affine = LCPModel(
            x0=jnp.zeros_like(self.x),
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

    def _box(self, problem: "Affine", tol: Array) -> tuple[Array | None, Array | None]:
        """The bounds on the step. A bound that is held is one from both sides."""
        signs = [sign for sign, b in ((-1, self.model.lb), (1, self.model.ub)) if b is not None]
        if not signs:
            return None, None
        lb, ub = jnp.full_like(self.x, -jnp.inf), jnp.full_like(self.x, jnp.inf)
        parts = (
            self.jacobian.split(v)[1] for v in (problem.offsets, problem.present, problem.held)
        )
        for sign, offsets, present, held in zip(signs, *parts, strict=True):
            below, above = (present, held) if sign < 0 else (held, present)
            lb = jnp.where(below, jnp.maximum(lb, -sign * offsets), lb)
            ub = jnp.where(above, jnp.minimum(ub, -sign * offsets), ub)
        return lb, jnp.where(jnp.abs(ub - lb) <= tol, lb, ub)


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


class _Built(LCP):
    """A model as a problem. No public type has both rows and a matrix that is not symmetric."""

    _fields = ("model",)  # type: ignore[assignment]

    def __init__(self, model: Model) -> None:
        self.model = model

    def _flatten(self) -> tuple[Model, Layout]:
        return self.model, vector_layout(self.model)


def _is_equality(model: Model) -> Array:
    return model.is_equality & ~model.is_bound


def _is_side(model: Model) -> np.ndarray:
    rows = np.zeros(model.row_count, bool)
    if isinstance(model, PairedModel):
        rows[model.places] = True
    return rows


def _untilted(rows: Matrix, tilts: Array) -> Matrix:
    """The rows without entries that the error in `x` explains. A solver would scale them up."""
    assert isinstance(rows, DenseMatrix | SparseMatrix)
    explained = jnp.abs(rows.scaled(1 / tilts).entries) <= 1
    return replace(rows, entries=jnp.where(explained, 0.0, rows.entries))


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
