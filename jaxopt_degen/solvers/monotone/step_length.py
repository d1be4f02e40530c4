"""How far a step may go: to the boundary, and from the centre."""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem
from jaxopt_degen.trees import epsilon, record, select

# A step stops this many roundoffs short of the boundary, so that no pair is rounded onto it.
_ROUNDOFFS = 8.0

# Asking for more centrality than this only shortens steps.
_MOST_CENTRALITY = 0.05


@record
class Lengths:
    """A step's length for the unknowns and slacks, and its length for the multipliers."""

    primal: Array
    dual: Array

    @property
    def shorter(self) -> Array:
        return jnp.minimum(self.primal, self.dual)

    @property
    def mean(self) -> Array:
        return (self.primal + self.dual) / 2

    def products(self, iterate: Iterate, direction: Iterate) -> Array:
        """Those at the end of the step."""
        slack = iterate.slack + self.primal * direction.slack
        return slack * (iterate.y + self.dual * direction.y)

    def stretched(self, direction: Iterate) -> Iterate:
        """The direction along which a step of the shorter length is this step."""
        unit = jnp.maximum(self.shorter, epsilon(self.primal))
        primal, dual = (jnp.maximum(1.0, length / unit) for length in (self.primal, self.dual))
        return Iterate(primal * direction.x, dual * direction.y, primal * direction.slack)


def longest_steps(problem: PhaseProblem, iterate: Iterate, direction: Iterate) -> Lengths:
    """The longest steps, of at most 1, that keep the slacks and their multipliers positive.

    They differ only in an LP, where no equation has both `x` and `y`.
    """

    def longest(values: Array, changes: Array) -> Array:
        rates = changes * problem.inverse(values)
        margin = 1 + _ROUNDOFFS * epsilon(rates)
        return 1 / jnp.maximum(1.0, -margin * jnp.min(rates, initial=0.0))

    own = Lengths(longest(iterate.slack, direction.slack), longest(iterate.y, direction.y))
    shared = Lengths(own.shorter, own.shorter)
    if not problem.is_linear_program:
        return shared
    return select(problem.auxiliary, shared, own)


def to_boundary(problem: PhaseProblem, iterate: Iterate, direction: Iterate) -> Array:
    """The longest step of one length."""
    return longest_steps(problem, iterate, direction).shorter


def next_gamma(problem: PhaseProblem, iterate: Iterate, least: float, kept: float) -> Array:
    """The gamma of an accelerated step, which keeps a share of the centrality above the least.

    As in a fast step, giving some up leaves room to move. Here it is also regained.
    """
    mu = problem.gap(iterate)
    centrality = problem.least(iterate.products) / jnp.where(mu > 0, mu, 1.0)
    centrality = jnp.minimum(centrality, _MOST_CENTRALITY)
    return jnp.minimum(least + kept * (centrality - least), centrality)
