"""Iterative refinement: solve with the factors of a nearby matrix until the true system holds."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.trees import record

# A system that needs more steps has nearly dependent rows, and will not yield.
MOST_STEPS = 12


@record
class Refined:
    """
    Attributes:
        correction: The last one, which is part of `solution`.
        error: That of the solution before the last correction.
        falling: Whether that was less than half of the one before it.
    """

    solution: Array
    correction: Array
    error: Array
    falling: Array
    steps: Array


def refine(
    correct: Callable[[Array], tuple[Array, Array]],
    start: Array,
    target: Array | float,
    most_steps: Array | int = MOST_STEPS,
) -> Refined:
    """Add corrections until the error is at `target` or stops falling.

    Args:
        correct: From a solution so far to its correction, and to its relative error.
    """

    def step(last: Refined) -> Refined:
        correction, error = correct(last.solution)
        # The first solve can leave a residual larger than the right-hand side.
        falling = (error < last.error / 2) | (last.steps < 2)
        return Refined(last.solution + correction, correction, error, falling, last.steps + 1)

    def going(last: Refined) -> Array:
        return last.falling & (last.error > target) & (last.steps < most_steps)

    infinite = jnp.full((), jnp.inf, start.dtype)
    first = Refined(start, jnp.zeros_like(start), infinite, jnp.bool_(True), jnp.int32(0))
    return lax.while_loop(going, step, first)
