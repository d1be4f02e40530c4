"""Nonlinear programs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxopt_degen.linalg import memory
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.matrix_free import MatrixFree
from jaxopt_degen.model import Model
from jaxopt_degen.problems.functions import FunctionModel, FunctionProblem, user_hessian_times
from jaxopt_degen.problems.layout import Packing, ravel
from jaxopt_degen.sparsity.request import Sparsity
from jaxopt_degen.trees import PyTree, record

_HESSIANS = ("auto", "exact", "approximate")

# A derivative factors a Hessian up to this size, which takes a product for each of about 500
# unknowns. Conjugate gradients would need as many unless it is well conditioned.
_MOST_FORMED = 2**18

# About how many vectors of the unknowns' size an approximation holds.
_VECTORS = 64


@record
class NLPModel(FunctionModel):
    """Derivatives of an objective and constraints, by automatic differentiation."""

    def functions(self, x: Array) -> tuple[Array, Array]:
        return self.main(x), self.constraint_values(x)

    def _objective_and_operator(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.main)(x)

    def _gradient(self, y: Array, weight: Array) -> Callable[[Array], Array]:
        def lagrangian(x: Array) -> Array:
            objective, constraints = self.functions(x)
            return weight * objective + jnp.sum(y[: self.constraints] * constraints)

        return jax.grad(lagrangian)

    def hessian(self, x: Array, y: Array, weight: Array | float = 1.0) -> Matrix:
        if not self.approximation:
            return super().hessian(x, y, weight)
        return _matrix_free(self, x, y, jnp.asarray(weight, x.dtype))

    @property
    def why_approximate(self) -> str:
        return self.approximation

    def with_hessian(self, needed: str = "") -> Model:
        n, itemsize = self.x0.size, self.x0.dtype.itemsize
        entries = n * (n + self.constraints)
        if not self.approximation or (entries > _MOST_FORMED and not needed):
            return self
        if entries > memory.most_entries(itemsize):
            cure = "The solve and jax.grad do without one."
            raise memory.refusal(f"{needed} forms the Hessian, which", entries, itemsize, cure)
        return replace(self, structure="its Hessian is formed", approximation="")

    @property
    def matrix_entries(self) -> int:
        if not self.approximation:
            return super().matrix_entries
        rows = self.x0.size * self.constraints if self.analysis is None else super().matrix_entries
        return rows + _VECTORS * self.x0.size


@jax.jit
def _matrix_free(model: NLPModel, x: Array, y: Array, weight: Array) -> Matrix:
    size = jnp.maximum(jnp.abs(x), jnp.where(model.x0 == 0, 1.0, jnp.abs(model.x0)))
    return MatrixFree.of(Partial(user_hessian_times, model, x, y, weight), size)


class NLP(FunctionProblem):
    """Minimize `objective(x, *args)` with `eq(x, *args) = 0`, `ineq(x, *args) <= 0` and bounds.

    The functions must be smooth within the bounds, and JAX must be able to differentiate each once,
    in either mode. They may close over traced values, and derivatives of the solution reach those.

    Args:
        objective: A function that returns a scalar.
        x0: The start, any pytree. It need not be feasible. Leaves that are not numbers are held
            fixed, and so is all but the floating-point arrays of a module that has such leaves.
        args: Further arguments of every function. Anything but a tuple is one argument.
        eq, ineq: A function that returns any pytree, or a list or dict of such functions.
        lb, ub: Scalars or pytree prefixes of `x0`. Entries may be infinite or equal.
        sparsity: "auto" looks for a pattern in all but small problems, and uses it if that pays.
            "dense" and "sparse" overrule the choice, and a `Sparsity` gives the pattern.
        hessian: "approximate" is a limited-memory quasi-Newton matrix. "auto" takes that where
            second derivatives do not exist or would not fit in memory, and "exact" raises there.

    Raises:
        TypeError: If a function is not callable, or `x0` or a bound is not real. The solve raises
            it if a function cannot be traced or differentiated, or does not return real numbers.
        ValueError: If `sparsity` or `hessian` is none of the above. The solve raises it if `x0` is
            empty, the objective is not a scalar, a bound does not fit `x0`, or "sparse" finds no
            pattern.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> print(jd.solve(problem).x.round(4))
        [0.5 0.5]
    """

    _fields = ("objective", "x0", "args", "eq", "ineq", "lb", "ub", "sparsity", "hessian")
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
        hessian: str = "auto",
    ) -> None:
        if not isinstance(hessian, str) or hessian not in _HESSIANS:
            raise ValueError(
                f'hessian must be "auto", "exact" or "approximate", not {hessian!r}. JAX finds the '
                "derivatives, and a pattern goes in jd.Sparsity(hessian=...)."
            )
        self.hessian = hessian
        super().__init__(objective, x0, args, eq, ineq, lb, ub, sparsity)

    @staticmethod
    def _main_output(result: PyTree, x: PyTree, dtype: np.dtype) -> Array:
        if Packing.of(result).size != 1:
            raise ValueError(
                f"objective must return a scalar, but returns shape {Packing.of(result)}. Reduce "
                "it to one number, for example with jnp.sum."
            )
        return ravel(result, dtype)[0]
