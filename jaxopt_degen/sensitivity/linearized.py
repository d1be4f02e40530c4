"""The linear system of a derivative: which rows it keeps, and its solution."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.saddle import Saddle
from jaxopt_degen.linalg.singular import solve_singular
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.trees import epsilon, irregular, max_abs, record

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
        size: That of each unknown.
        held: The rows that stay at 0.
        gaps: Each row's slack times its multiplier on the path, and 0 if it is held or left out.
    """

    point: Point
    error: Array
    solved: Array
    size: Array
    held: Array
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
    held = base.held
    system = Saddle(hessian, at.jacobian, held, jnp.zeros_like(y), model.is_minimization)
    least_curvature: Array | float = 0.0
    if base.gaps is not None:
        soft = base.gaps > 0
        system = replace(system, kept=held | soft, inverse_weights=base.slacks(y) * inverse(y))
        least_curvature = jnp.where(jnp.any(soft), force(at, max_abs(base.gaps)), 0.0)
    if transposed:
        system = replace(system, hessian=hessian.transpose())
    second = jnp.abs(curvatures(model, x, base.size * irregular(x)))
    first = at.jacobian.matrix.scaled(columns=base.size).row_norms()
    slopes = jnp.maximum(first, epsilon(x) ** _VANISHING_EXPONENT * second)
    scales = system.scales(least_curvature, jnp.where(first > 0, first / slopes, 1.0))
    right = jnp.where(scales.left > 0, scales.left * right, 0.0)
    # The angle through which curved rows may have turned between the solution and this point.
    turns = jnp.where(held[: model.constraints], second * inverse(slopes), 0.0)
    uncertainty = jnp.fmin(_DISTANCE * base.error * max_abs(turns), _MOST_UNCERTAIN)
    return scales.right * solve_singular(system.scaled(scales), right, uncertainty, base.solved)


def solve_transposed(model: Model, base: BasePoint, right: Array) -> Array:
    """`solve_linearized` for reverse mode, where the Hessian is not symmetric."""
    return solve_linearized(model, base, right, transposed=True)


def force(at: Evaluation, gap: Array) -> Array:
    """The unit of the objective on the central path, for a problem with less curvature."""
    return jnp.maximum(max_abs(at.gradient), gap)


def curvatures(model: Model, x: Array, direction: Array) -> Array:
    """The second derivative of each constraint along a direction, or 0 if that is not finite."""
    if model.is_affine:
        return jnp.zeros(model.constraints, x.dtype)

    second = model.constraint_curvatures(x, direction)
    return jnp.where(jnp.isfinite(second), second, 0.0)
