"""Shift a Hessian until it is positive definite along the constraints."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Assembled, Factors
from jaxopt_degen.trees import blank

# The schedule of Wachter and Biegler: start small, or from a third of the last shift that was
# needed, and grow quickly.
_FIRST = 1e-4
_DECAY = 1 / 3
_GROWTH = 8.0
_FIRST_GROWTH = 100.0
_SMALLEST = 1e-20

# A matrix that needs more is not finite.
_LARGEST = 1e30


def correct_inertia(
    matrix: Assembled, base: Array, last: Array, first: Array | float = 0.0
) -> tuple[Factors, Array]:
    """Factor with `base` plus the least shift of the schedule that works, and return that shift.

    Args:
        last: The last nonzero shift, or 0 if there has been none.
        first: The shift to try first.
    """
    retry = jnp.where(last > 0, jnp.maximum(_DECAY * last, _SMALLEST), _FIRST)
    growth = jnp.where(last > 0, _GROWTH, jnp.full_like(last, _FIRST_GROWTH))

    def attempt(carry: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
        shift = carry[2]
        return matrix.factor(base + shift), shift, jnp.where(shift > 0, growth * shift, retry)

    # Starting from failed factors leaves one call of `factor` to compile.
    shift = jnp.zeros_like(last) + first
    failed = blank(lambda: matrix.factor(base))
    factors, shift, _ = lax.while_loop(
        lambda carry: ~carry[0].ok & (carry[1] < _LARGEST), attempt, (failed, shift, shift)
    )
    return factors, shift
