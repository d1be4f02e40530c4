"""The linear system of a derivative: which rows it keeps, and its solution."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.saddle import Saddle
from jaxopt_degen.linalg.singular import solve_singular
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.trees import epsilon, irregular, max_abs, record

# A row this many roundoffs from 0 is active whatever its multiplier. Otherwise an equality typed
# as two inequalities would be dropped whenever both of its multipliers happen to be 0.
_TOUCHING = 100.0

# A row farther than eps to this power, and than the root of the error, is inactive.
_NEAR_EXPONENT = 0.25

# A gradient below eps to this power of its row's curvature is vanishing, as that of `u v` does at
# 0. Scaling it up would magnify its noise.
_VANISHING_EXPONENT = 1 / 3

# A point is taken to be up to this many times its error from the solution.
_DISTANCE = 3.0

# However loose the tolerance, rows at an angle of 1e-4 must still be told apart.
_MOST_UNCERTAIN = 2e-6


@record
class BasePoint:
    """Where a derivative is taken: at a solution, or at a point of its central path.

    Attributes:
        error: That of the point in its conditions.
        solved: Whether there is such a point. If not, the derivative is 0.
        held: The rows that stay at 0, or None for the active ones.
        gaps: Each row's slack times its multiplier on the path, and 0 if it is held or left out.
    """

    point: Point
    error: Array
    solved: Array
    held: Array | None = None
    gaps: Array | None = None

    def slacks(self, y: Array) -> Array:
        """What the path asks of each row's slack at these multipliers."""
        if self.gaps is None:
            return jnp.zeros_like(y)
        return self.gaps / jnp.where(self.gaps > 0, y, 1.0)


def solve_linearized(
    model: Model, base: BasePoint, right: Array, transposed: bool = False
) -> Array:
    """`(dx, dy)` that change the conditions by `right`. Rows that are left out have `dy = 0`."""
    x, y = base.point.x, base.point.y
    at, hessian = model.evaluate(x), model.hessian(x, y)
    held = active_rows(model, at, hessian, base) if base.held is None else base.held
    system = Saddle(hessian, at.jacobian, held, jnp.zeros_like(y), model.is_minimization)
    least_curvature: Array | float = 0.0
    if base.gaps is not None:
        soft = base.gaps > 0
        system = replace(system, kept=held | soft, inverse_weights=base.slacks(y) * inverse(y))
        least_curvature = jnp.where(jnp.any(soft), force(at, max_abs(base.gaps)), 0.0)
    if transposed:
        system = replace(system, hessian=hessian.transpose())
    curvatures = _curvatures(model, x)
    scales = system.scales(least_curvature, epsilon(x) ** _VANISHING_EXPONENT * curvatures)
    right = jnp.where(scales.left > 0, scales.left * right, 0.0)
    # The angle through which curved rows may have turned between the solution and this point.
    turns = at.jacobian.split(jnp.where(held, scales.rows, 0.0))[0] * curvatures
    uncertainty = jnp.fmin(_DISTANCE * base.error * max_abs(turns), _MOST_UNCERTAIN)
    return scales.right * solve_singular(system.scaled(scales), right, uncertainty, base.solved)


def solve_transposed(model: Model, base: BasePoint, right: Array) -> Array:
    """`solve_linearized` for reverse mode, where the Hessian is not symmetric."""
    return solve_linearized(model, base, right, transposed=True)


def force(at: Evaluation, gap: Array) -> Array:
    """The unit of the objective on the central path, for a problem with less curvature."""
    return jnp.maximum(max_abs(at.gradient), gap)


def active_rows(model: Model, at: Evaluation, hessian: Matrix, base: BasePoint) -> Array:
    """The equalities, and the inequalities that are nearer than their multipliers could move x.

    A row is measured against its own unknowns alone, so neither its scale nor the objective's
    matters, nor the size of any other unknown.
    """
    point = base.point
    eps, size = epsilon(point.x), jnp.maximum(1.0, jnp.abs(point.x))
    room = -at.rows / at.jacobian.scaled(jnp.ones_like(point.y), size).row_norms()
    resistance = jnp.maximum(jnp.abs(at.gradient), hessian.row_norms() * size)
    push = at.jacobian.scaled(point.y, 1 / jnp.maximum(resistance, eps**2)).row_norms()
    # Nothing may resist an unknown, and then the last trace of a multiplier would seem to move it.
    near = jnp.maximum(eps**_NEAR_EXPONENT, jnp.sqrt(base.error))
    active = room < jnp.maximum(jnp.minimum(push, near), _TOUCHING * eps)
    return model.is_equality | (model.is_inequality(at.rows) & active)


def _curvatures(model: Model, x: Array) -> Array:
    """The size of each constraint's second derivative, along one direction."""
    if isinstance(model, AffineModel):
        return jnp.zeros(model.constraints, x.dtype)
    direction = jnp.asarray(irregular(x))

    # By reverse mode twice, since a function with a custom rule may have no forward mode.
    def slopes(x: Array) -> Array:
        rows, pullback = jax.vjp(lambda x: model.functions(x)[1], x)
        return jax.grad(lambda y: jnp.sum(pullback(y)[0] * direction))(rows)

    curvatures = jnp.abs(jax.jvp(slopes, (x,), (direction,))[1])
    return jnp.where(jnp.isfinite(curvatures), curvatures, 0.0)
