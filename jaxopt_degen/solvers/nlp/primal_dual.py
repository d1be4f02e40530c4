"""The Newton matrix of the interior-point step, regularized so that it can always be factored."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.linalg.matrix import Hessian, Method
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.solvers.nlp.iterate import Direction, Iterate
from jaxopt_degen.solvers.papers.interior_point import CHI, Floored, Solve, over
from jaxopt_degen.solvers.safeguards.regularization import least_regularization, rigid_weight
from jaxopt_degen.trees import max_abs

# Lemma 4.1 of Vicente and Wright bounds the step by a multiple of mu. A step of the equalities'
# multipliers beyond this multiple shows that their rows are dependent, which the paper rules out.
_DEPENDENT = 1e3


def newton_system(
    problem: Scaled, iterate: Iterate, hessian: Hessian, pairs: Floored, delta: Array
) -> NewtonSystem:
    """The matrix of (3.7) with `ds` eliminated, and with `-delta dy` added to the rows."""
    paired, slack, y = problem.paired, pairs.slack, pairs.y
    of_bounds = jnp.where(paired, over(y, slack), rigid_weight(y) * problem.present.astype(y.dtype))
    least = least_regularization(hessian, iterate.at, iterate.x, iterate.y, of_bounds)
    inverse_weights = jnp.maximum(jnp.where(paired, over(slack, y), 0.0) + delta, least)
    weights = jnp.where(problem.model.is_bound, of_bounds, 1 / inverse_weights)
    return NewtonSystem(hessian, iterate.at.jacobian, jnp.where(problem.present, weights, 0.0))


def with_pivoting(problem: Scaled, iterate: Iterate) -> Solve:
    """Solves (3.7) as it stands, and again with stabilized equalities if those are dependent."""
    hessian, equalities = problem.hessian(iterate.x, iterate.y), problem.model.equalities

    def solve(pairs: Floored, mu: Array, residuals: tuple[Array, Array, Array]) -> Direction:
        zero = jnp.zeros_like(mu)

        def stabilized(delta: Array) -> Direction:
            system = newton_system(problem, iterate, hessian, pairs, delta)
            factors = system.assemble(Method.PIVOTED).factor(zero)
            return pairs.solve(system, factors, zero, *residuals)

        plain = stabilized(zero)
        if not equalities:
            return plain
        independent = max_abs(plain.dy[:equalities]) <= _DEPENDENT * mu
        delta = jnp.where(problem.paired, 0.0, CHI * mu)
        return lax.cond(independent, lambda: plain, lambda: stabilized(delta))

    return solve
