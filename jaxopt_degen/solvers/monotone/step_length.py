"""How far a step may go: to the boundary, and from the centre."""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem
from jaxopt_degen.trees import epsilon

# A step stops this many roundoffs short of the boundary, so that no pair is rounded onto it.
_ROUNDOFFS = 8.0

# Asking for more centrality than this only shortens steps.
_MOST_CENTRALITY = 0.05


def to_boundary(problem: PhaseProblem, iterate: Iterate, direction: Iterate) -> Array:
    """The longest step, of at most 1, that keeps the slacks and their multipliers positive."""
    rate = jnp.minimum(
        direction.slack / jnp.where(problem.paired, iterate.slack, 1.0),
        direction.y / jnp.where(problem.paired, iterate.y, 1.0),
    )
    margin = 1 + _ROUNDOFFS * epsilon(rate)
    return 1 / jnp.maximum(1.0, -margin * problem.least(rate))


def next_gamma(problem: PhaseProblem, iterate: Iterate, least: float, kept: float) -> Array:
    """The gamma of an accelerated step, which keeps a share of the centrality above the least.

    As in a fast step, giving some up leaves room to move. Here it is also regained.
    """
    mu = problem.gap(iterate)
    centrality = problem.least(iterate.products) / jnp.where(mu > 0, mu, 1.0)
    centrality = jnp.minimum(centrality, _MOST_CENTRALITY)
    return jnp.minimum(least + kept * (centrality - least), centrality)
