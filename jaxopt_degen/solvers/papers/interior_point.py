"""Vicente and Wright, *Local convergence of a primal-dual method for degenerate nonlinear
programming*: Algorithm 3.1.

The paper's `x >= 0` are the slacks `s` here, and its `z` their multipliers `y`. With a floor on
both (3.4), the Newton step (3.7) solves

    H dx + J' dy   = -(F + J' y)
    J dx + ds      = -(rows + s)
    y~ ds + s~ dy  = mu_c - s y.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.linalg.matrix import Factors
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.nlp.iterate import Direction, Iterate, infeasibility
from jaxopt_degen.trees import norm

# chi of (3.10). The error after a step is proportional to it, and the multipliers' drift to its
# inverse.
CHI = 0.03

# sigma of (3.11), in (1, 2). Near 1, so that the unit step is accepted early.
SIGMA = 1.2

# mu_c is this fraction of min(mu, mu^2).
CENTRING = 0.1

# tau is 1 - mu, and at least this.
LEAST_TAU = 0.9

Solve = Callable[["Floored", Array, tuple[Array, Array, Array]], Direction]
"""Solves (3.7), given its floored pairs, mu, and the three residuals of `Floored.solve`."""


def step(problem: Scaled, iterate: Iterate, solve: Solve) -> tuple[Iterate, Array, Array]:
    """The next iterate, the `StepKind` of the step, and its length."""
    mu = distance(problem, iterate)
    pairs = Floored.of(problem, iterate, CHI * mu)  # (3.10)
    residuals = (
        iterate.at.stationarity(iterate.y),
        infeasibility(problem, iterate.at.rows, iterate.slack),
        CENTRING * jnp.minimum(mu, mu**2) - iterate.slack * iterate.y,
    )
    d = solve(pairs, mu, residuals)  # (3.7)

    def moved(alpha: Array | float) -> Iterate:
        x = iterate.x + alpha * d.dx
        return Iterate(
            x, iterate.y + alpha * d.dy, iterate.slack + alpha * d.ds, problem.evaluate(x)
        )

    unit = moved(1.0)
    negative = jnp.where(problem.paired, jnp.minimum(jnp.stack([unit.slack, unit.y]), 0.0), 0.0)
    accepted = (
        (norm(negative) < mu**SIGMA)  # (3.11a)
        & (distance(problem, unit) < mu**SIGMA)  # (3.11b)
        & jnp.isfinite(unit.at.objective)
    )
    alpha = jnp.minimum(*pairs.to_boundary(d, jnp.maximum(LEAST_TAU, 1 - mu)))
    reached = lax.cond(accepted, lambda: unit, lambda: moved(alpha))
    kind = jnp.where(accepted, StepKind.STABILIZED, StepKind.DAMPED)
    return reached, kind, jnp.where(accepted, 1.0, alpha)


def distance(problem: Scaled, iterate: Iterate) -> Array:
    """mu of (3.8)."""
    pairs = jnp.where(problem.paired, jnp.minimum(iterate.slack, iterate.y), 0.0)
    residuals = infeasibility(problem, iterate.at.rows, iterate.slack)
    return norm(jnp.concatenate([iterate.at.stationarity(iterate.y), residuals, pairs]))


@dataclasses.dataclass(frozen=True)
class Floored:
    """`s~` and `y~`, which are positive. Rows that are not inequalities have 1."""

    paired: Array
    slack: Array
    y: Array

    @staticmethod
    def of(problem: Scaled, iterate: Iterate, floor: Array) -> "Floored":
        paired, sizes = problem.paired, problem.sizes
        slack = jnp.where(paired, jnp.maximum(iterate.slack, floor * sizes.rows), 1.0)  # (3.4a)
        y = jnp.where(paired, jnp.maximum(iterate.y, floor * sizes.y), 1.0)  # (3.4b)
        return Floored(paired, slack, y)

    def solve(
        self,
        system: NewtonSystem,
        factors: Factors,
        shift: Array,
        stationarity: Array,
        infeasibility: Array,
        centring: Array | float = 0.0,
        refinements: int = 1,
    ) -> Direction:
        """(3.7), where `system` has `ds` eliminated and `centring` is `mu_c - s y`."""
        centring = jnp.where(self.paired, centring, 0.0)
        dual = -infeasibility - over(centring, self.y)
        dx, dy = system.solve(factors, shift, -stationarity, dual, refinements)
        return Direction(
            dx, dy, jnp.where(self.paired, over(centring - self.slack * dy, self.y), 0.0)
        )

    def to_boundary(self, direction: Direction, tau: Array) -> tuple[Array, Array]:
        """The steps, at most 1, that take the slacks and the multipliers `tau` of the way to 0."""
        shrinking = (
            -over(direction.ds, self.slack),
            jnp.where(self.paired, -over(direction.dy, self.y), 0.0),
        )
        primal, dual = (tau / jnp.maximum(tau, jnp.max(rate, initial=0.0)) for rate in shrinking)
        return primal, dual


def over(vector: Array, divisor: Array) -> Array:
    # A division takes as long as several other passes, and this way all by one divisor share it.
    return vector * (1 / divisor)
