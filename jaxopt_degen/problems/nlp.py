"""Nonlinear programs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.problems.functions import FunctionModel, FunctionProblem
from jaxopt_degen.problems.layout import Packing, ravel
from jaxopt_degen.sparsity.request import Sparsity
from jaxopt_degen.trees import PyTree, record


@record
class NLPModel(FunctionModel):
    """Derivatives of an objective and constraints, by automatic differentiation."""

    def functions(self, x: Array) -> tuple[Array, Array]:
        return self.outputs(x)

    def _hessian(self, x: Array, y: Array, weight: Array) -> Matrix:
        def lagrangian(x: Array) -> Array:
            objective, constraints = self.outputs(x)
            return weight * objective + jnp.sum(y[: self.constraints] * constraints)

        return self._derivative(jax.grad(lagrangian), x)


class NLP(FunctionProblem):
    """Minimize `objective(x, *args)` with `eq(x, *args) = 0`, `ineq(x, *args) <= 0` and bounds.

    The functions must be twice differentiable by JAX within the bounds. They may close over
    traced values, and derivatives of the solution reach those.

    Args:
        objective: A function that returns a scalar.
        x0: The start, any pytree of real arrays. It need not be feasible.
        args: Further arguments of every function. Anything but a tuple is one argument.
        eq, ineq: A function that returns any pytree, or a list or dict of such functions.
        lb, ub: Scalars or pytree prefixes of `x0`. Entries may be infinite or equal.
        sparsity: "auto" looks for a pattern in all but small problems, and uses it if that pays.
            "dense" and "sparse" overrule the choice, and a `Sparsity` gives the pattern.

    Raises:
        TypeError: If a function is not callable, or `x0` or a bound is not real. The solve raises
            it if a function cannot be traced or does not return real numbers.
        ValueError: If `sparsity` is none of the above. The solve raises it if `x0` is empty, the
            objective is not a scalar, a bound does not fit `x0`, or "sparse" finds no pattern.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> print(jd.solve(problem).x.round(4))
        [0.5 0.5]
    """

    _fields = ("objective", "x0", "args", "eq", "ineq", "lb", "ub", "sparsity")
    _model = NLPModel
    objective: Callable[..., Any]

    def __init__(
        self,
        objective: Callable[..., Any],
        x0: PyTree,
        *,
        args: Any = (),
        eq: Any = None,
        ineq: Any = None,
        lb: PyTree = None,
        ub: PyTree = None,
        sparsity: str | Sparsity = "auto",
    ) -> None:
        super().__init__(objective, x0, args, eq, ineq, lb, ub, sparsity)

    @staticmethod
    def _main_output(result: PyTree, x: PyTree, dtype: np.dtype) -> Array:
        if Packing.of(result).size != 1:
            raise ValueError(
                f"objective must return a scalar, but returns shape {Packing.of(result)}. Reduce "
                "it to one number, for example with jnp.sum."
            )
        return ravel(result, dtype)[0]
