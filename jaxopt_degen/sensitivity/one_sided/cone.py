"""A problem linearized at its solution: the active rows, which bound the critical cone.

Rows are divided by their norms. Unlike the model, an unknown with equal bounds has two inequalities
here, since a parameter may move them apart.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.kkt.activity import activity
from jaxopt_degen.kkt.precision import ERROR_BOUND, KANTOROVICH, Precision
from jaxopt_degen.kkt.sizes import sizes_at
from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.matrix import Jacobian, Matrix
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.model import INFINITY, Model
from jaxopt_degen.problems.layout import ravel
from jaxopt_degen.problems.paired import PairedModel
from jaxopt_degen.solution import Multipliers
from jaxopt_degen.trees import epsilon, max_abs, pseudorandom, record

# Multipliers whose forces exceed the gradient by eps to this power have diverged.
_DIVERGED_EXPONENT = -1 / 3

# Convexity along the held rows is tested with this power of eps as their weight, and the next as
# the shift. The shift covers both the roundoff of the weight and what a finite weight lets through.
_WEIGHT_EXPONENT = -0.45
_SHIFT_EXPONENT = 0.4


def all_rows(model: Model, x: Array) -> Array:
    """The model's rows, but with both bounds of a fixed unknown."""
    bounds = [sign * (x - bound) for sign, bound in model.signed_bounds]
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
        at, rates = jax.jvp(model.evaluate, (x,), (pseudorandom(x.size).astype(x.dtype),))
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
