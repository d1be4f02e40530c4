"""The Newton matrix without its stabilization, and the units in which it has a size of 1."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.linalg.equilibration import balance, inverse, typical
from jaxopt_degen.linalg.matrix import Jacobian, Matrix
from jaxopt_degen.trees import epsilon, max_abs, record, static


@record
class Scales:
    """Factors for the objective, each unknown and each row. A row that is left out has 0."""

    objective: Array
    columns: Array
    rows: Array

    @property
    def left(self) -> Array:
        """What multiplies the equations."""
        return jnp.concatenate([self.objective * self.columns, self.rows])

    @property
    def right(self) -> Array:
        """What takes `(dx, dy)` back to the problem's own units."""
        return jnp.concatenate([self.columns, self.rows / self.objective])


@record
class Saddle:
    """`K = [[H, J'], [J, -diag(inverse_weights)]]` on the rows that are `kept`.

    It is singular if rows without regularization are dependent, or if `H` is flat along them.
    """

    hessian: Matrix
    jacobian: Jacobian
    kept: Array
    inverse_weights: Array
    symmetric: bool = static()

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The part of a vector that belongs to the unknowns, and that of the rows."""
        n = vector.size - self.kept.size
        return vector[:n], vector[n:]

    def times(self, dx: Array, dy: Array) -> tuple[Array, Array]:
        """`K (dx, dy)`, once `scaled` has emptied the other rows."""
        top = self.hessian.times(dx) + self.jacobian.transpose_times(dy)
        return top, self.jacobian.times(dx) - self.inverse_weights * dy

    def weights(self, stabilization: Array | float) -> Array:
        """Those of the `NewtonSystem` whose rows are stabilized by this much."""
        return jnp.where(self.kept, 1 / (self.inverse_weights + stabilization), 0.0)

    def scaled(self, scales: Scales) -> Saddle:
        """`diag(scales.left) K diag(scales.right)`."""
        return Saddle(
            self.hessian.scaled(scales.objective * scales.columns, scales.columns),
            self.jacobian.scaled(scales.rows, scales.columns),
            self.kept,
            self.inverse_weights * scales.rows * scales.rows / scales.objective,
            self.symmetric,
        )

    def scales(self, least_curvature: Array | float, shares: Array | float = 1.0) -> Scales:
        """Units in which each row has a largest entry of 1, and the curvature is about 1.

        A curvature below `least_curvature` stays that much smaller, and each row has its `shares`.
        """
        # The typical curvature, not the largest: one stiff unknown must not hide all the others.
        curvature = self.hessian.row_norms()
        curved = curvature > epsilon(curvature) * max_abs(curvature)
        curvature = typical(jnp.where(curved, curvature, 0.0))
        objective = inverse(jnp.maximum(curvature, least_curvature))
        general, _ = self.jacobian.split(self.kept)
        matrix = self.jacobian.matrix
        norms = matrix.row_norms()
        rows = jnp.where(general, inverse(norms), 0.0)
        _, columns = balance(self.hessian, matrix, objective, rows, self.symmetric)
        rows = shares * inverse(matrix.scaled(columns=columns).row_norms())
        rows = jnp.concatenate([rows, *(1 / columns for _ in self.jacobian.bounds)])
        return Scales(objective, columns, jnp.where(self.kept, rows, 0.0))
