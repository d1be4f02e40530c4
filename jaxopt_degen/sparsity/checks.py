"""Catch a pattern that lacks an entry, with derivatives that use no pattern.

A solver measures its error with the sparse Jacobian, so it cannot notice this fault itself.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.model import Model, Point
from jaxopt_degen.status import PROMISE
from jaxopt_degen.trees import epsilon

# Two ways to compute a derivative agree to eps to this power of its terms, cancellation included.
_AGREEMENT_EXPONENT = 0.5


def is_not_stationary(model: Model, point: Point, tol: Array) -> Array:
    """Whether the sparse Jacobian has misled the solver about the force of the rows at `point`."""
    allowed = jnp.maximum(PROMISE * tol, epsilon(point.x) ** _AGREEMENT_EXPONENT)
    at = model.evaluate(point.x)
    terms = jnp.abs(at.gradient) + at.jacobian.magnitudes().transpose_times(jnp.abs(point.y))
    missed = model.stationarity(point.x, point.y, 0.0) - at.jacobian.transpose_times(point.y)
    return jnp.any(jnp.abs(missed) > allowed * (terms + jnp.mean(terms)))


def lacks_entries(model: Model, x: Array) -> Array:
    """Whether a product with either sparse matrix at `x` differs from the true one."""
    rng = np.random.default_rng(0)
    along = jnp.asarray(rng.uniform(1, 2, x.size), x.dtype)
    y = jnp.asarray(rng.uniform(1, 2, model.row_count) * ~model.is_bound, x.dtype)

    def differs(product: Array, truth: Array, terms: Array) -> Array:
        roundoff = epsilon(x) ** _AGREEMENT_EXPONENT * (terms + jnp.mean(terms))
        return jnp.any(jnp.abs(product - truth) > roundoff)

    jacobian, hessian = model.first_derivatives(x)[1], model.hessian(x, y)
    force = jacobian.transpose_times(y[: model.constraints])
    curvature = model.hessian_times(x, y, jnp.ones((), x.dtype), along)
    return differs(
        force, model.stationarity(x, y, 0.0), jacobian.transpose().row_norms()
    ) | differs(hessian.times(along), curvature, hessian.row_norms())
