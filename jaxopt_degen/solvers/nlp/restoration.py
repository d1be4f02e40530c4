"""Recovery from points where the line search finds no step.

Restoration is a mode of the solver's one step and not a second solver, so that the lanes of a batch
never part. It drops the objective, centres the multipliers at 0 and stabilizes every row by a fixed
`penalty`. The Newton step then minimizes `|infeasibility|^2 / (2 penalty)` within the bounds.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import violation
from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.linalg.matrix import Hessian
from jaxopt_degen.solvers.nlp.iterate import Iterate
from jaxopt_degen.trees import epsilon, max_abs, record

# The violation is least where moving x by its own size would change it by eps to this power.
_FLAT_EXPONENT = 0.4


@record
class Restoration:
    """
    Attributes:
        penalty: The largest violation on entry, which makes the multipliers about 1. It is 0
            outside restoration.
        entry: The norm of the violation on entry.
    """

    penalty: Array
    entry: Array

    @property
    def on(self) -> Array:
        return self.penalty > 0


def flat(like: Array) -> float:
    """The `slope` at which the violation counts as least."""
    return epsilon(like) ** _FLAT_EXPONENT


def slope(problem: Scaled, iterate: Iterate, hessian: Hessian, penalty: Array) -> Array:
    """The error in the optimality conditions of least violation, relative to that violation."""
    at, is_bound = iterate.at, problem.model.is_bound
    pull = jnp.where(is_bound, 0.0, violation(problem.model, at.rows)) / penalty
    # The multipliers carry the pull more precisely than the rows do, once they agree with them.
    disagreement = max_abs(jnp.where(is_bound, 0.0, iterate.y - pull)) / max_abs(pull)
    force, size = at.jacobian.transpose_times(iterate.y), problem.size(iterate.x)
    gap = max_abs(jnp.where(problem.paired, iterate.y * jnp.minimum(at.rows, 0.0), 0.0))
    total = penalty * jnp.sum(pull**2)
    # A slope can be slight only because x has far to go. Rows that conflict cancel each other's.
    violated = jnp.where(jnp.abs(pull) > flat(pull) ** 0.5 * max_abs(pull), jnp.abs(pull), 0.0)
    terms = at.jacobian.magnitudes().transpose_times(violated)
    left = jnp.where(terms > 0, force / (terms + hessian.magnitudes().times(size)), 0.0)
    unbalanced = jnp.maximum(disagreement, max_abs(left))
    return jnp.maximum(jnp.maximum(max_abs(force * size), gap) / total, unbalanced**2)
