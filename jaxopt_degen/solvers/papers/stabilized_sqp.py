"""Wright, *Superlinear convergence of a stabilized SQP method to a degenerate solution*.

The subproblem (14, 73) is SQP's with the term `-mu/2 |y+ - y|^2` added under the maximum over the
multipliers. With `W = 1 / mu`, its optimality conditions (16) are

    F + H dx + J' y+ = 0,    y+ = y + W (rows + J dx), cut off at 0 for the inequalities.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import violation
from jaxopt_degen.kkt.scaling import Scaled
from jaxopt_degen.linalg.matrix import Hessian
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.model import Evaluation
from jaxopt_degen.solvers.nlp.iterate import Iterate, tight_slack
from jaxopt_degen.trees import norm, record


def step(
    problem: Scaled, iterate: Iterate, solve: Callable[[Array], tuple[Array, Array]]
) -> Iterate:
    """The next iterate. `solve` takes mu to `dx` and `y+` of the `Subproblem`."""
    dx, y = solve(distance(problem, iterate))  # (73)
    x = iterate.x + dx
    at = problem.evaluate(x)
    return Iterate(x, y, tight_slack(problem, at.rows), at)


def distance(problem: Scaled, iterate: Iterate) -> Array:
    """mu of (72)."""
    at, y = iterate.at, iterate.y
    gap = jnp.sum(jnp.where(problem.paired, y * at.rows, 0.0))
    return norm(jnp.concatenate([at.stationarity(y), violation(problem.model, at.rows), gap[None]]))


@record
class Subproblem:
    """The conditions (16) around multipliers `y`.

    Attributes:
        at: The gradient, rows and Jacobian. The objective is not used.
        weights: The inverse of each row's stabilization, and 0 for an absent row.
        paired: Which rows are inequalities.
        base: What is added to the Hessian's diagonal.
    """

    hessian: Hessian
    at: Evaluation
    y: Array
    weights: Array
    paired: Array
    base: Array

    def system(self, active: Array) -> NewtonSystem:
        """The linear system (17, 74), if these are the active rows."""
        return NewtonSystem(self.hessian, self.at.jacobian, jnp.where(active, self.weights, 0.0))

    def multipliers(self, estimate: Array) -> Array:
        """`y+`, from `y + W (rows + J dx)`."""
        return jnp.where(self.paired, jnp.maximum(estimate, 0.0), estimate)
