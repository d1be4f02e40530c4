"""How a solve ended, and what to do about it."""

import enum

# The code of a solve that has not ended. Users never see it.
RUNNING = -1

# The error that success promises, in units of tol.
PROMISE = 100.0


class Status(enum.IntEnum):
    """Why a solve stopped. Compare with `Solution.status`, which is an integer array.

    Attributes:
        SOLVED: The optimality conditions hold to the tolerance.
        MAX_ITER: The iteration limit was reached.
        STALLED: No step makes progress, and the tolerance is not met.
        INFEASIBLE: The constraints are violated, and the violation cannot be reduced locally.
        UNBOUNDED: The objective falls without limit over feasible points.
        NONFINITE: A function or one of its derivatives is NaN or infinite.
        INVALID: The data contradict the definition of the problem, as when `lb > ub`.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> jd.Status(int(jd.solve(problem, max_iter=0).status)).name
        'MAX_ITER'
    """

    SOLVED = 0
    MAX_ITER = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NONFINITE = 5
    INVALID = 6

    @property
    def message(self) -> str:
        """Explain this status.

        Returns:
            The cause of the status and, for a failure, what to try.

        Example:
            >>> jd.Status.SOLVED.message
            'The optimality conditions hold to the tolerance.'
        """
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "The optimality conditions hold to the tolerance.",
    Status.MAX_ITER: (
        "The iteration limit was reached. Raise max_iter, or start nearer to a solution. If x "
        "keeps growing, look for a missing constraint or bound."
    ),
    Status.STALLED: (
        "No step makes progress, and the tolerance is not met. The functions may not be smooth "
        "here, the point may have no multipliers, or tol may be too tight for this problem in "
        "this precision. Loosen tol, use float64, or try another start."
    ),
    Status.INFEASIBLE: (
        "The constraints are violated at a point where the violation cannot be reduced. Check "
        "their signs (ineq <= 0) and the bounds. If they are not convex, try another start; "
        "if the solution has a certificate, it names the rows in conflict."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit over feasible points. Check its sign (it is "
        "minimized), and look for a missing constraint or bound."
    ),
    Status.NONFINITE: (
        "A function or one of its derivatives is NaN or infinite, and stepping back did not help. "
        "Check the data and the start, and add bounds that keep x where the functions are defined."
    ),
    Status.INVALID: (
        "The problem's data contradict its definition, as when lb > ub, a bound is NaN, smoothing "
        "is negative, a sparsity pattern lacks an entry, or a QP's P holds one triangle only or is "
        "not positive semidefinite. "
        "Correct the data, or solve a nonconvex QP with jd.InteriorPoint()."
    ),
}

KINK_ADVICE = (
    "stopped on or near a kink of abs, maximum, minimum, clip, relu or a norm, where Newton's "
    "method makes no headway. Give the problem nonsmooth=True."
)


class SolveError(RuntimeError):
    """A solve with `throw=True` did not succeed.

    Its text is `Solution.message`. Under `jit`, that text arrives in a JAX runtime error instead.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> try:
        ...     jd.solve(problem, max_iter=0, throw=True)
        ... except jd.SolveError as error:
        ...     print(str(error).split(".")[0])
        MAX_ITER: The iteration limit was reached
    """
