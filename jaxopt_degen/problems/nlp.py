"""Nonlinear programs."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxopt_degen.problems.base import Flag
from jaxopt_degen.problems.functions import FunctionProblem
from jaxopt_degen.problems.layout import Packing, ravel
from jaxopt_degen.problems.minimization import NLPModel
from jaxopt_degen.sparsity.request import Sparsity
from jaxopt_degen.trees import PyTree

_HESSIANS = ("auto", "exact", "approximate")


class NLP(FunctionProblem):
    """Minimize `objective(x, *args)` with `eq(x, *args) = 0`, `ineq(x, *args) <= 0` and bounds.

    The functions must be smooth within the bounds unless `nonsmooth` is set, and JAX must be able
    to differentiate each once, in either mode. They may close over traced values, and derivatives
    of the solution reach those.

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
        nonsmooth: Allow the kinks of `abs`, `maximum`, `minimum`, `clip`, `relu`, `max`, `min` and
            norms. The solve replaces them by unknowns and rows that the solution does not show.

    Raises:
        TypeError: If a function is not callable, or `x0` or a bound is not real. The solve raises
            it if a function cannot be traced or differentiated, or does not return real numbers.
        ValueError: If `sparsity` or `hessian` is none of the above. The solve raises it if `x0` is
            empty, the objective is not a scalar, a bound does not fit `x0`, "sparse" finds no
            pattern, or `nonsmooth` meets an operation that it cannot lift.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> print(jd.solve(problem).x.round(4))
        [0.5 0.5]
    """

    _fields: ClassVar[tuple[str, ...]] = (
        *("objective", "x0", "args", "eq", "ineq"),
        *("lb", "ub", "sparsity", "hessian", "nonsmooth"),
    )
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
        nonsmooth: bool = False,
    ) -> None:
        if not isinstance(hessian, str) or hessian not in _HESSIANS:
            raise ValueError(
                f'hessian must be "auto", "exact" or "approximate", not {hessian!r}. JAX finds the '
                "derivatives, and a pattern goes in jd.Sparsity(hessian=...)."
            )
        if not isinstance(nonsmooth, bool | Flag):
            raise TypeError(f"nonsmooth must be True or False, not {nonsmooth!r}.")
        self.hessian, self.nonsmooth = hessian, Flag(nonsmooth)
        super().__init__(objective, x0, args, eq, ineq, lb, ub, sparsity)

    @staticmethod
    def _main_output(result: PyTree, x: PyTree, dtype: np.dtype) -> Array:
        if Packing.of(result).size != 1:
            raise ValueError(
                f"objective must return a scalar, but returns shape {Packing.of(result)}. Reduce "
                "it to one number, for example with jnp.sum."
            )
        return ravel(result, dtype)[0]
