"""Solve the Newton system without its stabilization, though that may make it singular.

Most systems yield to the solvers' own factorization and a few steps of refinement. That is tried
first and checked, and `linalg.pseudoinverse` takes the systems that fail.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.matrix import Method
from jaxopt_degen.linalg.matrix_free import MatrixFree
from jaxopt_degen.linalg.pseudoinverse import pseudoinverse
from jaxopt_degen.linalg.refinement import MOST_STEPS, refine
from jaxopt_degen.linalg.saddle import Saddle
from jaxopt_degen.trees import all_finite, epsilon, max_abs

# Rows are stabilized by eps to this power, which is 1e-7 in float64. Each refinement gains that
# factor, and the roundoff of eliminating such heavy rows is 50 times smaller still.
_STABILIZATION_EXPONENT = 0.445

# Without a test of definiteness, only a larger shift keeps roundoff out of a flat direction.
_NONSYMMETRIC_SHIFT_EXPONENT = 1 / 3

# A residual of the first many roundoffs ends the refinement. One that has stopped falling passes
# with up to the second.
_CONVERGED = 16.0
_STAGNANT = 200.0

# Products may be differences, and so less exact. An error above eps to this power gives NaN.
_ITERATIVE_EXPONENT = 0.4


def solve_singular(system: Saddle, right: Array, uncertainty: Array, needed: Array) -> Array:
    """The least-squares solution of least norm of an equilibrated system.

    Args:
        uncertainty: The angle by which the rows may be wrong, so that dependent ones differ.
        needed: False if the result will be discarded, and so deserves no second attempt.
    """
    if isinstance(system.hessian, MatrixFree):
        result, _, error = _refined(system, right, uncertainty, needed)
        return jnp.where(error <= epsilon(right) ** _ITERATIVE_EXPONENT, result, jnp.nan)
    result, passed, _ = _refined(system, right, uncertainty, needed)
    return lax.cond(
        passed | ~needed, lambda: result, lambda: pseudoinverse(system, right, uncertainty)
    )


def _refined(
    system: Saddle, right: Array, uncertainty: Array, needed: Array
) -> tuple[Array, Array, Array]:
    """Refine a stabilized solve against `system`: the result, whether it holds, and its error."""
    eps = epsilon(right)
    small = eps**_STABILIZATION_EXPONENT
    weights = system.weights(small)
    # With a negative shift the factorization fails unless `dx` is unique.
    method, shift = Method.DEFINITE, -small
    if not system.symmetric:
        method, shift = Method.PIVOTED, eps**_NONSYMMETRIC_SHIFT_EXPONENT
    matrix = system.hessian.assemble(system.jacobian, weights, method)
    factors = matrix.factor(jnp.asarray(shift, right.dtype))
    primal, dual = system.split(right)

    def correct(solution: Array) -> tuple[Array, Array]:
        dx, dy = system.split(solution)
        top, bottom = system.times(dx, dy)
        top, bottom = primal - top, dual - bottom
        size = jnp.maximum(max_abs(right), max_abs(solution))
        error = jnp.maximum(max_abs(top), max_abs(bottom)) * inverse(size)
        return jnp.concatenate(factors.solve(system.jacobian, weights, top, bottom)), error

    steps = jnp.where(needed & factors.ok, jnp.int32(MOST_STEPS), 0)
    end = refine(correct, jnp.zeros_like(right), _CONVERGED * eps, steps)
    (dx, dy), converged = system.split(end.solution), end.error <= _CONVERGED * eps
    # A large `dy` excuses no residual that has stopped falling.
    size = jnp.maximum(max_abs(right), max_abs(dx))
    allowed = jnp.maximum(_STAGNANT * eps, uncertainty) * size / jnp.maximum(size, max_abs(dy))
    # What dependent rows leave unexplained has pushed `dy` along their null space at every step.
    drift = jnp.where(converged, 0.0, end.steps.astype(dy.dtype) * system.split(end.correction)[1])
    result = jnp.concatenate([dx, dy - drift])
    passed = (converged | (~end.falling & (end.error <= allowed))) & all_finite(result)
    return result, passed, end.error
