"""Shift a Hessian until it is positive definite along the constraints."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Assembled, Factors

# The schedule of Wachter and Biegler: start small, from a third of the last shift that was needed,
# and grow quickly.
_FIRST = 1e-4
_DECAY = 1 / 3
_GROWTH = 8.0
_FIRST_GROWTH = 100.0
_SMALLEST = 1e-20

# A matrix that needs more is not finite.
_LARGEST = 1e30


def convexify(matrix: Assembled, base: Array, last: Array) -> tuple[Factors, Array]:
    """Factor with `base` plus the first shift of the schedule that works, and return that shift.

    `last` is the last nonzero shift, or 0 if there has been none.
    """
    retry = jnp.where(last > 0, jnp.maximum(_DECAY * last, _SMALLEST), _FIRST)
    growth = jnp.where(last > 0, _GROWTH, jnp.full_like(last, _FIRST_GROWTH))

    def attempt(previous: tuple[Factors, Array]) -> tuple[Factors, Array]:
        shift = jnp.where(previous[1] > 0, growth * previous[1], retry)
        return matrix.factor(base + shift), shift

    first = matrix.factor(base), jnp.zeros_like(last)
    return lax.while_loop(lambda tried: ~tried[0].ok & (tried[1] < _LARGEST), attempt, first)
