"""The one rule for which rows are active, for the report and for derivatives of either kind."""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import relative
from jaxopt_degen.kkt.precision import ERROR_BOUND, Precision
from jaxopt_degen.kkt.sizes import Sizes
from jaxopt_degen.model import INFINITY
from jaxopt_degen.trees import epsilon, record


@record
class Activity:
    """
    Attributes:
        active: The equalities, and the inequalities whose slack is 0 as far as can be told.
        strong: The equalities, and those of the others whose multiplier is clearly positive.
    """

    active: Array
    strong: Array


def activity(is_equality: Array, rows: Array, y: Array, sizes: Sizes, error: Array) -> Activity:
    """Classify the rows at a point with this backward error.

    A slack or a multiplier is 0 if, over its size, it is within the uncertainty of the point. A
    small slack is also 0 if it is less than its multiplier.
    """
    precision = Precision(epsilon(rows))
    slack, dual = relative(-rows, sizes.rows), relative(y, sizes.y)
    uncertainty = jnp.minimum(precision.roundoff + ERROR_BOUND * error, precision.clear)
    pressed = jnp.minimum(dual, jnp.maximum(precision.clear, jnp.sqrt(error)))
    active = (rows > -INFINITY) & (slack <= jnp.maximum(uncertainty, pressed))
    return Activity(is_equality | active, is_equality | (active & (dual > uncertainty)))
