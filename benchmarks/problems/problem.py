"""A nonlinear program in the one form that our solvers, the peers and the judge all read."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """`min objective(x, *args)` over a flat `x` with `eq = 0`, `ineq <= 0`, `lb <= x <= ub`.

    It is a pytree whose leaves are its data, so problems that share functions can be stacked.
    """

    objective: Callable = field(metadata={"static": True})
    x0: ArrayLike
    eq: Callable | None = field(default=None, metadata={"static": True})
    ineq: Callable | None = field(default=None, metadata={"static": True})
    lb: ArrayLike | None = None
    ub: ArrayLike | None = None
    args: tuple = ()

    def nlp(self, hessian="auto"):
        """The same problem as a `jd.NLP`."""
        import jaxopt_degen as jd

        return jd.NLP(
            self.objective,
            self.x0,
            args=self.args,
            eq=self.eq,
            ineq=self.ineq,
            lb=self.lb,
            ub=self.ub,
            hessian=hessian,
        )
