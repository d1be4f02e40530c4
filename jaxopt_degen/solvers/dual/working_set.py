"""The rows that are held at 0, and the one factor that is updated as they come and go.

The factor is a basis with a slot for each unknown. The vectors of the free slots span the null
space of the held rows, and are orthonormal in the Hessian's inner product. Each other slot holds a
row. Its vector is conjugate to the free ones, changes that row by 1, and changes no other held row.
These are the matrices `H` and `N*` of Goldfarb and Idnani, the first in factored form.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.linalg import dense_operations as operations
from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.solvers.dual.program import entry
from jaxopt_degen.trees import record

# The row of a free slot.
NONE = -1


@record
class Exchange:
    """The basis loses `outer(along, direction)` and `outer(across, the slot's own vector)`."""

    direction: Array
    along: Array
    across: Array


@record
class WorkingSet:
    """
    Attributes:
        basis: A row for each slot.
        rows, y: The row that each slot holds, and its multiplier.
        signed: Which slots hold an inequality.
    """

    basis: DenseMatrix
    rows: Array
    y: Array
    signed: Array

    @staticmethod
    def empty(inverse_factor: Array) -> WorkingSet:
        zeros = jnp.zeros_like(inverse_factor[0])
        rows = jnp.full(zeros.size, NONE, jnp.int32)
        return WorkingSet(DenseMatrix(inverse_factor), rows, zeros, rows != NONE)

    @property
    def free(self) -> Array:
        return self.rows == NONE

    def exchanged(self, change: Exchange, vector: Array) -> DenseMatrix:
        """The basis after a change in the slot that has this vector."""
        terms = change.across, vector, change.along, change.direction
        return DenseMatrix(operations.RankTwo()(self.basis.entries, *terms)[0])

    def adding(
        self, place: Array, image: Array, direction: Array, square: Array, wanted: Array
    ) -> Exchange:
        """Put a row in a free slot if that is `wanted`, by a Householder reflection.

        Args:
            image: The basis times the row.
            direction, square: The free vectors weighted by that, and the weights' squared norm.
        """
        own, slot = entry(image, place), self._slot(place)
        norm = jnp.where(own < 0, -1.0, 1.0) * jnp.sqrt(square)
        of_free, of_held, one = (
            jnp.where(wanted, value, 0.0)
            for value in (1 / (square + norm * own), 1 / square, jnp.ones_like(own))
        )
        along = jnp.where(slot, -of_held, image * jnp.where(self.free, of_free, of_held))
        across = jnp.where(slot, one, jnp.where(self.free, image, 0.0) * (norm * of_free))
        return Exchange(direction, along, across)

    def dropping(self, place: Array, vector: Array, image: Array) -> tuple[Exchange, Array]:
        """Free a slot, and make the other rows' vectors conjugate to its own.

        Args:
            image: The Hessian times the slot's vector.

        Returns:
            The change, and the products of the held rows' vectors with `image`.
        """
        products, slot = jnp.where(self.free, 0.0, self.basis.times(image)), self._slot(place)
        square = entry(products, place)
        along = jnp.where(slot, -1 / jnp.sqrt(square), 0.0)
        return Exchange(vector, along, jnp.where(slot, 1.0, products / square)), products

    def _slot(self, place: Array) -> Array:
        return jnp.arange(self.rows.size, dtype=jnp.int32) == place
