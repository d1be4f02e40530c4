"""Solve the Newton system without its stabilization, though that may make it singular.

Let `K = [[H, J'], [J, 0]]`, and let `S` invert `K + R`, where `R` is the small stabilizing
diagonal. Then `S R` fixes each null vector of `K` and shrinks every other vector by many digits.
Its powers therefore project onto the null space, and the series `S + S R S + ...` inverts `K` on
its range. Both take only solves with one factorization.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Factors, Jacobian, Matrix, Method
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.trees import max_abs, record

# R is eps to this power, after equilibration. Any smaller, and one refinement no longer makes `S`
# accurate along the null space. Rows at an angle well below its square root count as dependent.
_STABILIZATION_EXPONENT = 2 / 3

# Each term gains a factor of R / (R + angle^2), so only nearly dependent rows need more than two.
_MOST_TERMS = 40

# Equilibration halves the exponent of any imbalance in each pass.
_EQUILIBRATION_PASSES = 3


@record
class SingularSystem:
    """`K` on the active rows, equilibrated and factored.

    Attributes:
        left, right: The diagonal scalings; `system` holds `diag(left) K diag(right)`.
        stabilization: The diagonal of `R`.
    """

    system: NewtonSystem
    factors: Factors
    left: Array
    right: Array
    stabilization: Array

    def solve(self, wanted: Array) -> Array:
        """The least-squares solution of least norm, in the equilibrated units."""
        r = self.stabilization
        wanted = self.left * wanted
        wanted = wanted - _limit(lambda v: r * self._stabilized(v), wanted)
        # The fixed point of this map is the sum of the series.
        result = _limit(lambda v: self._stabilized(wanted + r * v), jnp.zeros_like(wanted))
        return self.right * (result - _limit(lambda v: self._stabilized(r * v), result))

    def _stabilized(self, vector: Array) -> Array:
        n = vector.size - self.system.weights.size
        shift = self.stabilization[0]
        return jnp.concatenate(self.system.solve(self.factors, shift, vector[:n], vector[n:]))


def factor_singular(hessian: Matrix, jacobian: Jacobian, active: Array) -> SingularSystem:
    """Prepare to solve with `K`, whose rows are those of `jacobian` that are `active`."""
    objective, columns, rows = _equilibrate(hessian, jacobian, active)
    small = float(jnp.finfo(rows.dtype).eps) ** _STABILIZATION_EXPONENT
    system = NewtonSystem(
        hessian.scaled(objective * columns, columns),
        jacobian.scaled(rows, columns),
        active.astype(rows.dtype) / small,
    )
    stabilization = jnp.concatenate([jnp.full_like(columns, small), jnp.full_like(rows, -small)])
    return SingularSystem(
        system,
        system.assemble(Method.PIVOTED).factor(stabilization[0]),
        left=jnp.concatenate([objective * columns, rows]),
        right=jnp.concatenate([columns, rows / objective]),
        stabilization=stabilization,
    )


def _equilibrate(hessian: Matrix, jacobian: Jacobian, active: Array) -> tuple[Array, Array, Array]:
    """Factors for the objective, the unknowns and the rows that bring `K` to a size of 1."""

    def inverse(size: Array) -> Array:
        return 1 / jnp.where(size > 0, size, 1.0)

    def row_factors(columns: Array) -> Array:
        norms = jacobian.scaled(active.astype(columns.dtype), columns).row_norms()
        return jnp.where(active, inverse(norms), 0.0)

    # The typical curvature, not the largest: one stiff unknown must not hide all the others.
    curvature = hessian.row_norms()
    curved = curvature > jnp.finfo(curvature.dtype).eps * max_abs(curvature)
    logarithms = jnp.log(jnp.where(curved, curvature, 1.0))
    objective = jnp.exp(
        -jnp.sum(logarithms) / jnp.maximum(jnp.sum(curved, dtype=curvature.dtype), 1)
    )

    def balance(_: int, columns: Array) -> Array:
        in_rows = jacobian.scaled(row_factors(columns), columns).matrix.transpose().row_norms()
        in_hessian = hessian.scaled(objective * columns, columns).row_norms()
        return columns * jnp.sqrt(inverse(jnp.maximum(in_rows, in_hessian)))

    columns = lax.fori_loop(0, _EQUILIBRATION_PASSES, balance, jnp.ones_like(curvature))
    return objective, columns, row_factors(columns)


def _limit(function: Callable[[Array], Array], start: Array) -> Array:
    """Iterate `function` until it stops changing its argument."""
    resolution = float(jnp.finfo(start.dtype).eps) ** _STABILIZATION_EXPONENT

    def changing(carry: tuple[Array, Array, Array]) -> Array:
        count, vector, change = carry
        size = jnp.maximum(max_abs(start), max_abs(vector))
        return (count < _MOST_TERMS) & (change > resolution * size)

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, vector, _ = carry
        following = function(vector)
        return count + 1, following, max_abs(following - vector)

    return lax.while_loop(
        changing, iterate, (jnp.int32(0), start, jnp.array(jnp.inf, start.dtype))
    )[1]
