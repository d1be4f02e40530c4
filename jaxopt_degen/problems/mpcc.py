"""Mathematical programs with complementarity constraints."""

from collections.abc import Callable
from typing import Any

from jaxopt_degen.problems.calling import check_function
from jaxopt_degen.problems.nlp import NLP
from jaxopt_degen.sparsity.request import Sparsity
from jaxopt_degen.trees import PyTree


class MPCC(NLP):
    """An `NLP` with pairs `u >= 0` and `v >= 0` of which, entry by entry, at least one is 0.

    The solve relaxes the products `u v`, tightens them in stages, and then holds one side of each
    pair at 0. So success promises `min(u, v)` within the tolerance. Where both sides are 0 and
    releasing the one that is held lowers the objective, it does so. The minimum is a local one.

    Args:
        objective, x0, args, eq, ineq, lb, ub, sparsity, hessian, nonsmooth: As in `NLP`.
        pairs: A function `pairs(x, *args)` that returns `(u, v)`, two pytrees of the same shapes.

    Raises:
        TypeError, ValueError: As in `NLP`. The solve raises `ValueError` if `pairs` does not return
            two pytrees of the same shapes.

    Example:
        >>> def distance(x):
        ...     return jnp.sum((x - jnp.array([1.0, 2.0])) ** 2)
        >>> solution = jd.solve(jd.MPCC(distance, jnp.ones(2), pairs=lambda x: (x[0], x[1])))
        >>> print(solution.x.round(3) + 0, solution.multipliers.pairs[0].round(3))
        [0. 2.] -2.0
    """

    _fields = (*NLP._fields[:5], "pairs", *NLP._fields[5:])

    def __init__(
        self,
        objective: Callable[..., Any],
        x0: PyTree,
        *,
        pairs: Callable[..., tuple[PyTree, PyTree]],
        args: Any = (),
        eq: Any = None,
        ineq: Any = None,
        lb: PyTree = None,
        ub: PyTree = None,
        sparsity: str | Sparsity = "auto",
        hessian: str = "auto",
        nonsmooth: bool = False,
    ) -> None:
        check_function(pairs, "pairs")
        self.pairs = pairs
        super().__init__(
            objective,
            x0,
            args=args,
            eq=eq,
            ineq=ineq,
            lb=lb,
            ub=ub,
            sparsity=sparsity,
            hessian=hessian,
            nonsmooth=nonsmooth,
        )
