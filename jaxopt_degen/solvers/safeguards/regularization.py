"""The least regularization of the rows that floating point allows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Hessian
from jaxopt_degen.model import Evaluation
from jaxopt_degen.trees import epsilon, max_abs, traced_once

# A row may outweigh the curvature along it by eps to minus this power. Eliminating the row then
# leaves five digits of that curvature in float64 and two in float32, which refinement doubles.
_EXPONENT = 0.7


def rigid_weight(like: Array) -> float:
    """The weight that holds an unknown at its bound. On the diagonal, size does no harm."""
    return epsilon(like) ** -3


@traced_once
def least_regularization(
    hessian: Hessian, at: Evaluation, x: Array, y: Array, bound_weights: Array
) -> Array:
    """For each row, the smallest inverse weight at which the Hessian survives its elimination.

    The bound is relative to the curvature in the unknowns of that row, so it follows their units.
    """
    general, _ = at.jacobian.split(y)
    force = jnp.maximum(1.0, jnp.maximum(max_abs(at.gradient), max_abs(general)))
    # Where there is no curvature, that which would stop x within its own size stands in.
    curvature = (
        jnp.abs(hessian.diagonal())
        + at.jacobian.bound_curvature(bound_weights)
        + force / jnp.maximum(1.0, jnp.abs(x))
    )
    reach = at.jacobian.scaled(jnp.ones_like(y), lax.rsqrt(curvature)).row_norms()
    return epsilon(x) ** _EXPONENT * reach**2 + epsilon(x) ** 2
