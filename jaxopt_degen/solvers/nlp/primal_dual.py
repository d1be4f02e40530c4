"""The stabilized primal-dual Newton step, (3.7) of Vicente and Wright.

The paper's `x >= 0` are the slacks `s` here, and its `z` their multipliers `y`. With a floor on
both (3.4), and a stabilization `delta` of the rows, the step solves

    H dx + J' dy          = -(F + J' y)
    J dx + ds - delta dy  = -(rows + s)
    y~ ds + s~ dy         = target - s y.

The paper has `delta = 0`, since it assumes independent equalities. Here they need not be.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.linalg.matrix import Factors, Matrix
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.solvers.nlp.iterate import Direction, Iterate
from jaxopt_degen.solvers.safeguards.stabilization import least_compliance, rigid_weight


@dataclasses.dataclass(frozen=True)
class PrimalDual:
    """The matrix of the step, with `ds` eliminated.

    Attributes:
        slack, y: `s~` and `y~`, which are positive. Rows that are not inequalities have 1.
    """

    system: NewtonSystem
    paired: Array
    slack: Array
    y: Array

    @staticmethod
    def at(
        problem: Scaled, iterate: Iterate, hessian: Matrix, floor: Array, delta: Array
    ) -> PrimalDual:
        paired = problem.paired
        slack = jnp.where(paired, jnp.maximum(iterate.slack, floor), 1.0)  # (3.4a)
        y = jnp.where(paired, jnp.maximum(iterate.y, floor), 1.0)  # (3.4b)
        of_bounds = jnp.where(
            paired, _over(y, slack), rigid_weight(y) * problem.present.astype(y.dtype)
        )
        least = least_compliance(hessian, iterate.at, iterate.x, iterate.y, of_bounds)
        compliance = jnp.maximum(jnp.where(paired, _over(slack, y), 0.0) + delta, least)
        weights = jnp.where(problem.model.is_bound, of_bounds, 1 / compliance)
        system = NewtonSystem(
            hessian, iterate.at.jacobian, jnp.where(problem.present, weights, 0.0)
        )
        return PrimalDual(system, paired, slack, y)

    def solve(
        self,
        factors: Factors,
        shift: Array,
        stationarity: Array,
        infeasibility: Array,
        centring: Array | float = 0.0,
        refinements: int = 1,
    ) -> Direction:
        """The direction for these residuals, where `centring` is `target - s y`."""
        centring = jnp.where(self.paired, centring, 0.0)
        dual = -infeasibility - _over(centring, self.y)
        dx, dy = self.system.solve(factors, shift, -stationarity, dual, refinements)
        return Direction(
            dx, dy, jnp.where(self.paired, _over(centring - self.slack * dy, self.y), 0.0)
        )

    def to_boundary(self, direction: Direction, tau: Array) -> tuple[Array, Array]:
        """The steps, at most 1, that take the slacks and the multipliers `tau` of the way to 0."""
        shrinking = (
            -_over(direction.ds, self.slack),
            jnp.where(self.paired, -_over(direction.dy, self.y), 0.0),
        )
        primal, dual = (tau / jnp.maximum(tau, jnp.max(rate, initial=0.0)) for rate in shrinking)
        return primal, dual


def _over(vector: Array, divisor: Array) -> Array:
    # A division takes as long as several other passes, and this way all by one divisor share it.
    return vector * (1 / divisor)
