"""The damped logarithmic barrier, and the rule that updates its parameter `mu`."""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.solvers.nlp.logarithms import sum_of_logarithms
from jaxopt_degen.solvers.nlp.state import State

# mu is sigma times the mean of slack * y. After a full step sigma is in the first range, falling
# with that mean so that convergence is superlinear; after a short one it rises to the last value.
_LEAST_SIGMA, _USUAL_SIGMA, _MOST_SIGMA = 0.01, 0.1, 0.8

# mu stays above this share of the other residuals, or the iterates would stick to the boundary.
# It may always fall by the second factor, since a barrier problem need not have a solution.
_MU_PER_RESIDUAL = 1e-2
_SLOWEST_MU = 0.8

# Multipliers that diverge must not drag mu after them.
_MOST_MU = 1e3

# The barrier is log(1/slack + this). Unlike -log(slack) it stops pulling slacks towards infinity.
_DAMPING = 1e-5


def barrier(slack: Array) -> Array:
    return sum_of_logarithms(_DAMPING + 1 / slack)


def damping_factor(slack: Array) -> Array:
    """The barrier's slope, as a share of that of `-log(slack)`."""
    return 1 / (1 + _DAMPING * slack)


def next_mu(problem: Scaled, state: State, error: Array) -> Array:
    """The barrier parameter of the next step, given the largest of the other residuals."""
    iterate, parameters, paired = state.iterate, state.parameters, problem.paired
    count = jnp.maximum(1, jnp.sum(paired, dtype=error.dtype))
    mean = jnp.sum(jnp.where(paired, iterate.slack * iterate.y, 0.0)) / count
    after_full_step = jnp.clip(jnp.sqrt(mean), _LEAST_SIGMA, _USUAL_SIGMA)
    sigma = jnp.clip((1 - parameters.length) ** 2, after_full_step, _MOST_SIGMA)
    least = jnp.minimum(_MU_PER_RESIDUAL * error, _SLOWEST_MU * parameters.mu)
    return jnp.clip(sigma * mean, least, _MOST_MU)
