"""A dense QP as the active-set method sees it: with a definite Hessian, and rows of norm 1."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.optimality import acceptable_error
from jaxopt_degen.linalg import dense_operations as operations
from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.matrix import Jacobian
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.solvers.monotone.convexity import allowance, is_convex
from jaxopt_degen.trees import epsilon, record

# An eigenvalue of the Hessian, the angle of a row to the span of others, and the share of one row
# in another, count as 0 below eps to this power.
NEGLIGIBLE_EXPONENT = 0.6

# A row is violated beyond eps to this power of its limit.
_VIOLATED_EXPONENT = 0.8


@record
class Factored:
    """The inverse of the Cholesky factor of the Hessian plus `shift`, which is 0 if it is definite.

    Attributes:
        units: Those in which the Hessian's diagonal is 1.
        usable: Whether the objective is convex, and the factor finite.
    """

    inverse: Array
    shift: Array
    units: Array
    usable: Array

    @staticmethod
    def of(model: AffineModel) -> Factored:
        assert isinstance(model.matrix, DenseMatrix)
        hessian, diagonal = model.matrix.entries, model.matrix.diagonal()
        diagonal = jnp.where(diagonal > 0, diagonal, 1 / inverse(jnp.max(diagonal)))

        def factor(shift: Array) -> tuple[Factored, Array]:
            (found,) = operations.InverseCholesky()(hessian, shift)
            # This is at least the inverse of the least eigenvalue, in those units.
            trace = jnp.sum(jnp.sum(found * found, axis=0) * diagonal)
            return Factored(found, shift, lax.rsqrt(diagonal), jnp.isfinite(trace)), trace

        def shifted() -> Factored:
            found = factor(allowance(diagonal) * diagonal)[0]
            convex = is_convex(model.matrix, model.evaluate(model.x0).jacobian, model.is_equality)
            return Factored(found.inverse, found.shift, found.units, found.usable & convex)

        plain, trace = factor(jnp.zeros_like(diagonal))
        return lax.cond(trace * epsilon(trace) ** NEGLIGIBLE_EXPONENT < 1, lambda: plain, shifted)


@record
class Program:
    """The rows are `scales * jacobian x - limits`.

    Attributes:
        scales: What takes each row to a norm of 1 in `units`, or 0 if it is absent.
        spread: The root of the diagonal of the inverse Hessian.
        offsets: What makes `scales * jacobian x` the excess of each row over what it is allowed.
        least_angle: A row this near to the span of others is a copy that was rounded.
    """

    model: AffineModel
    shift: Array
    units: Array
    spread: Array
    jacobian: Jacobian
    limits: Array
    scales: Array
    offsets: Array
    least_angle: Array

    @staticmethod
    def of(model: AffineModel, factored: Factored, tol: Array) -> Program:
        at = model.evaluate(jnp.zeros_like(model.x0))
        present = model.is_present(at.rows)
        norms = at.jacobian.magnitudes().times(factored.units)
        scales = jnp.where(present & (norms > 0), 1 / norms, 0.0)
        spread = jnp.sqrt(jnp.sum(factored.inverse * factored.inverse, axis=0))
        limits = jnp.where(scales > 0, -scales * at.rows, 0.0)
        allowed = jnp.minimum(epsilon(tol) ** _VIOLATED_EXPONENT, tol) * jnp.abs(limits)
        offsets = jnp.where((scales > 0) & ~model.is_equality, -limits - allowed, -jnp.inf)
        shift, units = factored.shift, factored.units
        angle = jnp.maximum(acceptable_error(tol), epsilon(tol) ** NEGLIGIBLE_EXPONENT)
        return Program(model, shift, units, spread, at.jacobian, limits, scales, offsets, angle)

    def curvature(self, vector: Array) -> Array:
        """The shifted Hessian times a vector."""
        return self.model.matrix.times(vector) + self.shift * vector

    def rows(self, x: Array) -> Array:
        return self.scales * self.jacobian.times(x) - self.limits

    def row(self, number: Array) -> tuple[Array, Array]:
        """The gradient and the limit of one row."""
        assert isinstance(self.jacobian.matrix, DenseMatrix)
        n, m = self.units.size, self.model.constraints
        gradient = jnp.zeros_like(self.units)
        if m:
            gradient = entry(self.jacobian.matrix.entries, number)
            gradient = jnp.where(number < m, gradient, 0.0) if self.jacobian.bounds else gradient
        for k, signs in enumerate(self.jacobian.bounds):
            is_own = jnp.arange(m + k * n, m + (k + 1) * n, dtype=jnp.int32) == number
            gradient = jnp.where(is_own, signs, gradient)
        return entry(self.scales, number) * gradient, entry(self.limits, number)


def entry(array: Array, place: Array) -> Array:
    """`array[place]`, with the place brought within the array."""
    return lax.dynamic_index_in_dim(array, place, keepdims=False, allow_negative_indices=False)
