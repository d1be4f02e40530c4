"""The stabilized Newton system, which every solver and the derivative rule share."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.linalg.matrix import Assembled, Factors, Hessian, Jacobian, Method
from jaxopt_degen.trees import record, traced_once


@record
class NewtonSystem:
    """The equations, with `W = diag(weights)`,

        (H + shift) dx + J' dy = primal
               J dx - W^-1 dy = dual.

    A weight of 0 removes its row, whose `dy` is 0. A finite weight stabilizes its row, so the
    rows of `J` need not be independent.
    """

    hessian: Hessian
    jacobian: Jacobian
    weights: Array

    def assemble(self, method: Method = Method.DEFINITE) -> Assembled:
        """The matrix, to be factored with one shift or several."""
        return self.hessian.assemble(self.jacobian, self.weights, method)

    @functools.partial(traced_once, static=("refinements",))
    def solve(
        self, factors: Factors, shift: Array, primal: Array, dual: Array, refinements: int = 1
    ) -> tuple[Array, Array]:
        """Solve for `(dx, dy)` with the factors of this system under this shift."""
        dx, dy = factors.solve(self.jacobian, self.weights, primal, dual)
        for _ in range(refinements):
            # A back end satisfies the second equation to roundoff, and leaves its error here.
            error = primal - self.hessian.times(dx) - shift * dx - self.jacobian.transpose_times(dy)
            more_dx, more_dy = factors.solve(
                self.jacobian, self.weights, error, jnp.zeros_like(dual)
            )
            dx, dy = dx + more_dx, dy + more_dy
        return dx, dy
