"""The limited-memory BFGS approximation of the Hessian of the Lagrangian, in scaled units."""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaling
from jaxopt_degen.linalg.dense import product
from jaxopt_degen.linalg.low_rank import LowRank
from jaxopt_degen.linalg.matrix import Hessian
from jaxopt_degen.trees import all_finite, record, select

# The pairs that are kept. An iteration's work grows with the square of this.
MEMORY = 12

# Powell's damping: a pair keeps at least this share of the curvature that was expected along it.
_LEAST_CURVATURE = 0.2


@record
class Secants:
    """The latest steps, the oldest first, and the changes of the gradient along them.

    Attributes:
        scale: The curvature in all other directions.
    """

    steps: Array
    changes: Array
    scale: Array

    @staticmethod
    def none(x: Array) -> Secants:
        """Those of the identity, which is the size of a scaled Hessian."""
        zeros = jnp.zeros((MEMORY, x.size), x.dtype)
        return Secants(zeros, zeros, jnp.ones((), x.dtype))

    def matrix(self) -> LowRank:
        """Each update adds a term of rank one and removes one: (7.26) of Nocedal and Wright."""
        signs = jnp.repeat(jnp.array([1, -1], self.scale.dtype), MEMORY)

        def update(terms: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
            place, step, change = pair
            image = self.scale * step + product(signs * product(terms, step), terms)
            found, expected = jnp.sum(step * change), jnp.sum(step * image)
            for row, term, square in ((place, change, found), (MEMORY + place, image, expected)):
                term = jnp.where((found > 0) & (expected > 0), term * lax.rsqrt(square), 0.0)
                terms = lax.dynamic_update_index_in_dim(terms, term, row, 0)
            return terms, None

        pairs = jnp.arange(MEMORY, dtype=jnp.int32), self.steps, self.changes
        terms, _ = lax.scan(update, jnp.zeros_like(jnp.tile(self.steps, (2, 1))), pairs)
        return LowRank(jnp.full_like(self.steps[0], self.scale), terms)

    def after(self, hessian: Hessian, step: Array, change: Array, wanted: Array) -> Secants:
        """These with one more pair, if it is `wanted`. `hessian` is their own matrix."""
        image = hessian.times(step)
        found, expected = jnp.sum(step * change), jnp.sum(step * image)
        damped = found < _LEAST_CURVATURE * expected
        share = jnp.where(damped, (1 - _LEAST_CURVATURE) * expected / (expected - found), 1.0)
        change = share * change + (1 - share) * image
        scale = jnp.sum(step * change) / jnp.sum(step * step)
        following = Secants(
            jnp.concatenate([self.steps[1:], step[None]]),
            jnp.concatenate([self.changes[1:], change[None]]),
            scale,
        )
        return select(wanted & (scale > 0) & all_finite(scale), following, self)

    def rescaled(self, change: Scaling) -> Secants:
        columns = change.columns[None]
        steps, changes = self.steps / columns, self.changes * change.objective * columns
        scale = jnp.sum(steps[-1] * changes[-1]) / jnp.sum(steps[-1] ** 2)
        return replace(self, steps=steps, changes=changes, scale=jnp.where(scale > 0, scale, 1.0))
