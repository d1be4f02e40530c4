"""Shift a Hessian until it is positive definite along the constraints."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Assembled, Factors
from jaxopt_degen.trees import blank, record

# The schedule of Wachter and Biegler: start small, or from a third of the last shift that was
# needed, and grow quickly.
_FIRST = 1e-4
_DECAY = 1 / 3
SHIFT_GROWTH = 8.0
_FIRST_GROWTH = 100.0
_SMALLEST = 1e-20

# A matrix that needs more is not finite.
LARGEST_SHIFT = 1e30

# A matrix that is only just definite sends x far along the direction of negative curvature, so the
# shift is this many times one that works. Not with constraints, whose multipliers it would inflate.
_MARGIN = 4.0


@record
class _Attempt:
    factors: Factors
    shift: Array
    following: Array
    done: Array


def correct_inertia(
    matrix: Assembled,
    base: Array,
    last: Array,
    first: Array | float = 0.0,
    constrained: bool = True,
) -> tuple[Factors, Array]:
    """Factor with `base` plus the least shift of the schedule that works, and return that shift.

    Args:
        last: The last nonzero shift, or 0 if there has been none.
        first: The shift to try first.
        constrained: Whether there are rows other than bounds.
    """
    margin = 1.0 if constrained else _MARGIN
    retry = jnp.where(last > 0, jnp.maximum(_DECAY / margin * last, _SMALLEST), _FIRST)
    growth = jnp.where(last > 0, SHIFT_GROWTH, jnp.full_like(last, _FIRST_GROWTH))

    def attempt(tried: _Attempt) -> _Attempt:
        shift = tried.following
        factors = matrix.factor(base + shift)
        done = factors.ok & ((shift == first) | tried.factors.ok | constrained)
        larger = jnp.where(shift > 0, growth * shift, retry)
        return _Attempt(factors, shift, jnp.where(factors.ok, margin * shift, larger), done)

    # Starting from failed factors leaves one call of `factor` to compile.
    shift, failed = jnp.zeros_like(last) + first, blank(lambda: matrix.factor(base))
    start = _Attempt(failed, shift, shift, jnp.bool_(False))
    end = lax.while_loop(lambda tried: ~tried.done & (tried.shift < LARGEST_SHIFT), attempt, start)
    return end.factors, end.shift
