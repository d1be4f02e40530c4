"""Solve the Newton system without its stabilization, though that may make it singular.

Most systems yield to the solvers' own factorization and a few steps of refinement. That is tried
first and checked, and `linalg.pseudoinverse` takes the systems that fail.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Method
from jaxopt_degen.linalg.pseudoinverse import pseudoinverse
from jaxopt_degen.linalg.saddle import Saddle
from jaxopt_degen.trees import all_finite, epsilon, max_abs, record

# Rows are stabilized by eps to this power, which is 1e-7 in float64. Each refinement gains that
# factor, and the roundoff of eliminating such heavy rows is 50 times smaller still.
_STABILIZATION_EXPONENT = 0.445

# Without a test of definiteness, only a larger shift keeps roundoff out of a flat direction.
_NONSYMMETRIC_SHIFT_EXPONENT = 1 / 3

# A residual of the first many roundoffs ends the refinement. One that has stopped falling passes
# with up to the second.
_CONVERGED = 16.0
_STAGNANT = 200.0

# A system that needs more has nearly dependent rows, and the pseudo-inverse is as quick.
_MOST_STEPS = 12


@record
class _Refinement:
    """
    Attributes:
        change: The last change of `dy`, or 0 if the residual had vanished.
        residual: The size of the residual that it came from.
    """

    dx: Array
    dy: Array
    change: Array
    residual: Array
    steps: Array
    going: Array
    passed: Array


def solve_singular(system: Saddle, right: Array, uncertainty: Array, needed: Array) -> Array:
    """The least-squares solution of least norm of an equilibrated system.

    Args:
        uncertainty: The angle by which the rows may be wrong, so that dependent ones differ.
        needed: False if the result will be discarded, and so deserves no second attempt.
    """
    result, passed = _refined(system, right, uncertainty, needed)
    return lax.cond(
        passed | ~needed, lambda: result, lambda: pseudoinverse(system, right, uncertainty)
    )


def _refined(
    system: Saddle, right: Array, uncertainty: Array, needed: Array
) -> tuple[Array, Array]:
    """Refine a stabilized solve against `system`, and say whether that has solved it."""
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
    given = max_abs(right)

    def refine(last: _Refinement) -> _Refinement:
        top, bottom = system.times(last.dx, last.dy)
        top, bottom = primal - top, dual - bottom
        residual = jnp.maximum(max_abs(top), max_abs(bottom))
        size = jnp.maximum(given, max_abs(last.dx))
        converged = residual <= _CONVERGED * eps * jnp.maximum(size, max_abs(last.dy))
        falling = residual < last.residual / 2
        explained = ~falling & (residual <= jnp.maximum(_STAGNANT * eps, uncertainty) * size)
        dx, dy = factors.solve(system.jacobian, weights, top, bottom)
        return _Refinement(
            dx=last.dx + dx,
            dy=last.dy + dy,
            change=jnp.where(converged, 0.0, dy),
            # The first solve can leave a residual larger than the right-hand side.
            residual=jnp.where(last.steps == 0, jnp.inf, residual),
            steps=last.steps + 1,
            going=falling & ~converged & (last.steps + 1 < _MOST_STEPS),
            passed=converged | explained,
        )

    zeros = jnp.zeros_like(dual)
    start = _Refinement(
        dx=jnp.zeros_like(primal),
        dy=zeros,
        change=zeros,
        residual=jnp.full_like(given, jnp.inf),
        steps=jnp.zeros_like(given),
        going=needed & factors.ok,
        passed=jnp.bool_(False),
    )
    end = lax.while_loop(lambda last: last.going, refine, start)
    # What dependent rows leave unexplained has pushed `dy` along their null space at every step.
    result = jnp.concatenate([end.dx, end.dy - end.steps * end.change])
    return result, end.passed & all_finite(result)
