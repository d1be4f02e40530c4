"""The limited-memory BFGS approximation of the Hessian of the Lagrangian, in scaled units."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaling
from jaxopt_degen.linalg.dense import product
from jaxopt_degen.linalg.low_rank import LowRank
from jaxopt_degen.linalg.matrix import Hessian
from jaxopt_degen.trees import all_finite, epsilon, record, select

# The pairs that are kept. An iteration's work grows with the square of this.
MEMORY = 12

# Powell's damping: a pair keeps at least this share of the curvature that was expected along it.
_LEAST_CURVATURE = 0.2


@record
class Secants:
    """The latest steps, the oldest first, and the changes of the gradient along them.

    Attributes:
        diagonal: The matrix that they update.
    """

    steps: Array
    changes: Array
    diagonal: Array

    @staticmethod
    def none(x: Array) -> Secants:
        """Those of the identity, which is the size of a scaled Hessian."""
        zeros = jnp.zeros((MEMORY, x.size), x.dtype)
        return Secants(zeros, zeros, jnp.ones_like(x))

    def matrix(self) -> LowRank:
        """Each update adds a term of rank one and removes one: (7.26) of Nocedal and Wright."""
        signs = jnp.repeat(jnp.array([1, -1], self.diagonal.dtype), MEMORY)

        def update(terms: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
            place, step, change = pair
            image = self.diagonal * step + product(signs * product(terms, step), terms)
            found, expected = jnp.sum(step * change), jnp.sum(step * image)
            for row, term, square in ((place, change, found), (MEMORY + place, image, expected)):
                term = jnp.where((found > 0) & (expected > 0), term * lax.rsqrt(square), 0.0)
                terms = lax.dynamic_update_index_in_dim(terms, term, row, 0)
            return terms, None

        pairs = jnp.arange(MEMORY, dtype=jnp.int32), self.steps, self.changes
        terms, _ = lax.scan(update, jnp.zeros_like(jnp.tile(self.steps, (2, 1))), pairs)
        return LowRank(self.diagonal, terms)

    def after(self, hessian: Hessian, step: Array, change: Array, wanted: Array) -> Secants:
        """These with one more pair, if it is `wanted`. `hessian` is their own matrix."""
        image = hessian.times(step)
        found, expected = jnp.sum(step * change), jnp.sum(step * image)
        damped = found < _LEAST_CURVATURE * expected
        share = jnp.where(damped, (1 - _LEAST_CURVATURE) * expected / (expected - found), 1.0)
        change = share * change + (1 - share) * image
        diagonal = _updated(self.diagonal, step, change, damped)
        following = Secants(
            jnp.concatenate([self.steps[1:], step[None]]),
            jnp.concatenate([self.changes[1:], change[None]]),
            diagonal,
        )
        return select(wanted & all_finite(diagonal) & jnp.all(diagonal > 0), following, self)

    def rescaled(self, change: Scaling) -> Secants:
        """The same matrix in other units."""
        columns, forces = change.columns, change.objective * change.columns
        diagonal = jnp.where(jnp.any(self.steps != 0), self.diagonal * forces * columns, 1.0)
        return Secants(self.steps / columns[None], self.changes * forces[None], diagonal)


def _updated(diagonal: Array, step: Array, change: Array, damped: Array) -> Array:
    """The diagonal of its own BFGS update, once it is scaled to the pair (Gilbert and Lemarechal).

    An unknown's unit follows its size, which says little about the curvature in it.
    """
    found, expected = jnp.sum(step * change), jnp.sum(diagonal * step**2)
    # A damped change is mostly the old matrix's, and would only feed back into it.
    factor = jnp.where(damped, found / expected, jnp.sum(change**2 / diagonal) / found)
    left = jnp.maximum(1 - diagonal * step**2 / expected, epsilon(step))
    return factor * diagonal * left + change**2 / found
