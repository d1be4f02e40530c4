"""Variational inequalities."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.problems.function_model import FunctionModel
from jaxopt_degen.problems.functions import FunctionProblem
from jaxopt_degen.problems.layout import Packing, ravel
from jaxopt_degen.sparsity.request import Sparsity
from jaxopt_degen.trees import PyTree, record


@record
class VIModel(FunctionModel):
    """Derivatives of an operator and constraints, by automatic differentiation."""

    is_minimization: ClassVar[bool] = False

    def functions(self, x: Array) -> tuple[Array, Array]:
        return jnp.zeros((), x.dtype), self.constraint_values(x)

    def _objective_and_operator(self, x: Array) -> tuple[Array, Array]:
        return jnp.zeros((), x.dtype), self.main(x)


class VI(FunctionProblem):
    """Find a feasible `x` with `operator(x, *args)' (z - x) >= 0` for every feasible `z`.

    The feasible set is `eq(x, *args) = 0`, `ineq(x, *args) <= 0` and the bounds. With `lb=0` alone
    this is the nonlinear complementarity problem, with any bounds the mixed one, and with no
    constraints the equation `operator(x) = 0`. The solution's `value` is 0.

    The solver is built for a monotone operator, a linear `eq` and a convex `ineq`. It evaluates
    them only within the bounds.

    Args:
        operator: A function that returns a pytree like `x`.
        x0, args, eq, ineq, lb, ub, sparsity: As in `NLP`.

    Raises:
        TypeError: As in `NLP`.
        ValueError: As in `NLP`, except that the operator's result must match `x0`.

    Example:
        >>> def operator(x):
        ...     return jnp.array([x[0] ** 3 + x[1] - 8, x[1] - x[0] + 3])
        >>> print(jd.solve(jd.VI(operator, jnp.ones(2), lb=0.0)).x.round(3))
        [2. 0.]
    """

    _fields = ("operator", "x0", "args", "eq", "ineq", "lb", "ub", "sparsity")
    _model = VIModel
    operator: Callable[..., Any]

    def __init__(
        self,
        operator: Callable[..., Any],
        x0: PyTree,
        *,
        args: Any = (),
        eq: Any = None,
        ineq: Any = None,
        lb: PyTree = None,
        ub: PyTree = None,
        sparsity: str | Sparsity = "auto",
    ) -> None:
        super().__init__(operator, x0, args, eq, ineq, lb, ub, sparsity)

    @staticmethod
    def _main_output(result: PyTree, x: PyTree, dtype: np.dtype) -> Array:
        given, wanted = Packing.of(result), Packing.of(x)
        if not _pairs_up(given, wanted, isinstance(x, dict) or isinstance(result, dict)):
            raise ValueError(
                f"operator returns shape {given}, but x0 has shape {wanted}. Return one entry for "
                "each unknown, in the structure of x0. To minimize a scalar, use jd.NLP."
            )
        return ravel(result, dtype)


def _pairs_up(given: Packing, wanted: Packing, named: bool) -> bool:
    """Whether there is no doubt which entry of the operator belongs to which unknown."""
    if named and given.structure != wanted.structure:
        return False
    ours, theirs = ([[n for n in shape if n != 1] for shape in p.shapes] for p in (wanted, given))
    in_one_vector = any(len(shapes) == 1 and len(shapes[0]) <= 1 for shapes in (ours, theirs))
    return ours == theirs or (in_one_vector and given.size == wanted.size)
