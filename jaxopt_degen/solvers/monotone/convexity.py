"""Whether a quadratic objective is convex, which makes a stationary point a minimum."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Jacobian, Matrix
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.trees import epsilon

# With its diagonal scaled to 1, a matrix may have eigenvalues this far below 0: as much as a
# singular one gains from being rounded to float32, or from this many roundoffs in forming it.
_DATA_ERROR = 2e-7
_ROUNDOFFS = 500.0

# A diagonal entry of this many roundoffs of the largest may be 0, and have either sign.
_DIAGONAL_ROUNDOFFS = 5.0

# Equalities are weighted by eps to this power: enough to outweigh ordinary negative curvature
# across them, and too little for their roundoff to hide any along them.
_WEIGHT_EXPONENT = -0.35


def allowance(like: Array) -> float:
    """How far below 0 an eigenvalue may be, with the diagonal scaled to 1."""
    return max(_DATA_ERROR, _ROUNDOFFS * epsilon(like))


def is_convex(hessian: Matrix, jacobian: Jacobian, is_equality: Array) -> Array:
    """Whether the Hessian is positive semidefinite, if only along the equalities."""
    diagonal = jnp.abs(hessian.diagonal())
    eps = epsilon(diagonal)
    least = allowance(diagonal)
    diagonal = jnp.maximum(diagonal, _DIAGONAL_ROUNDOFFS * eps / least * jnp.max(diagonal))
    columns = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0))
    hessian = hessian.scaled(columns, columns)
    jacobian = jacobian.scaled(is_equality.astype(columns.dtype), columns)

    def passes(weights: Array) -> Array:
        matrix = NewtonSystem(hessian, jacobian, weights).assemble()
        return matrix.factor(jnp.asarray(least, weights.dtype)).ok

    def along_equalities() -> Array:
        norms = jacobian.row_norms()
        weights = eps**_WEIGHT_EXPONENT / jnp.where(norms > 0, norms, 1.0) ** 2
        return passes(jnp.where(is_equality, weights, 0.0))

    everywhere = passes(jnp.zeros(is_equality.size, columns.dtype))
    return lax.cond(everywhere, lambda: everywhere, along_equalities)
