"""What a solve returns."""

import dataclasses
import enum

import numpy as np
from jax import Array

from jaxopt_degen.status import KINK_ADVICE, Status
from jaxopt_degen.trees import PyTree, record


class StepKind(enum.IntEnum):
    """The kinds of step in `History.kind`.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> history = jd.solve(problem, max_iter=20, history=True).history
        >>> jd.StepKind(int(history.kind[0])).name
        'NONE'
    """

    NONE = 0
    """No step: the start, or an entry after the last iteration."""
    BARRIER = 1
    """A line search along the Newton direction of the barrier problem."""
    RESTORATION = 2
    """A step that only reduces the violation of the constraints."""
    STABILIZED = 3
    """A stabilized Newton step of unit length."""
    DAMPED = 4
    """A stabilized Newton step, cut short."""
    REJECTED = 5
    """A step that was computed and not taken, or that led back to an earlier point."""
    FAST = 6
    """A path-following step that cut the complementarity gap to a fifth or less."""
    SAFE = 7
    """A path-following step that kept near the central path."""
    ACTIVE_SET = 8
    """A stabilized Newton step of unit length on the rows identified as active."""
    SQP = 9
    """A line search along the solution of the stabilized quadratic subproblem."""
    ESCAPE = 10
    """A move away from a point where the derivatives show no way forward."""


@record
class Multipliers:
    """Lagrange multipliers, in the structure of the constraints that they belong to.

    At a solution `grad f + J_eq' eq + J_ineq' ineq - lower + upper = 0`, and the last three are
    nonnegative. An absent `eq` or `ineq` has an array of size 0, and an absent bound has zeros.
    In a warm start, a field that is left out counts as zeros.

    Args:
        eq, ineq: The multipliers of the constraints, in the structure of those functions' results.
        lower, upper: The multipliers of the bounds, in the structure of `x`.
        pairs: For an `MPCC`, those of `u` and of `v`, and otherwise None. They enter as those of
            lower bounds do, but may be negative.

    Raises:
        TypeError: The solve raises it if a warm start holds anything but real numbers.
        ValueError: The solve raises it if the shapes in a warm start do not fit the problem.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> start = jnp.array([0.5, 0.5]), jd.Multipliers(eq=-1.0)
        >>> print(jd.solve(problem, warm_start=start).multipliers.eq.round(3))
        -1.0
    """

    eq: PyTree = None
    ineq: PyTree = None
    lower: PyTree = None
    upper: PyTree = None
    pairs: PyTree = None


@record
class Certificate:
    """A proof that a problem has no solution. It is all zeros unless the status says so.

    Attributes:
        direction: After `UNBOUNDED`, a feasible direction along which the objective falls for
            ever. After `INFEASIBLE` on an `LCP`, a direction within the bounds against which
            `Mx + q` points at every `x`. Its largest entry is 1.
        multipliers: After `INFEASIBLE`, weights that add the constraints up to a contradiction.

    Example:
        >>> solution = jd.solve(jd.LCP([[0.0, 0.0], [0.0, 1.0]], [-1.0, 2.0]))
        >>> print(jd.Status(int(solution.status)).name, solution.certificate.direction.round(3))
        INFEASIBLE [1. 0.]
    """

    direction: PyTree
    multipliers: Multipliers


@record
class History:
    """Arrays of length `max_iter + 1`, whose entry `k` describes the point after `k` steps.

    Entries after the last iteration are NaN, and `StepKind.NONE`.

    Attributes:
        residual: The backward error, as in `Solution.residual`.
        value: The objective.
        step_length: The fraction of the Newton step that was taken.
        kind: The `StepKind` of the step that led here.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> history = jd.solve(problem, max_iter=20, history=True).history
        >>> print(history.residual.shape, history.residual[-1])
        (21,) nan
    """

    residual: Array
    value: Array
    step_length: Array
    kind: Array


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """How the problems of a batch ended. It prints as a table.

    Attributes:
        counts: The number of problems for every `Status`, zeros included.
        median_iterations, most_iterations: The median and the maximum over all problems, or 0.
        largest_residual: The largest residual of the problems that were solved, or 0 if none was.

    Example:
        >>> def make_problem(p):
        ...     return jd.NLP(lambda x: (x - p) ** 2, 0.0, ub=2.0)
        >>> batch = jd.sweep(make_problem, jnp.array([1.0, 3.0]))
        >>> print(batch.summary().counts[jd.Status.SOLVED])
        2
    """

    counts: dict[Status, int]
    median_iterations: float
    most_iterations: int
    largest_residual: float

    def __repr__(self) -> str:
        total = sum(self.counts.values())
        lines = [f"{total:,} problem{'' if total == 1 else 's'}"]
        width = len(f"{total:,}")
        lines += [f"  {s.name:<10} {n:>{width},}" for s, n in self.counts.items() if n]
        if total:
            lines.append(
                f"Iterations: median {self.median_iterations:g}, most {self.most_iterations:,}"
            )
        if self.counts[Status.SOLVED]:
            lines.append(f"Largest residual of those solved: {self.largest_residual:.1e}")
        return "\n".join(lines)


@record
class Solution:
    """The result of a solve. After `sweep` or `vmap`, every array has a leading batch axis.

    Attributes:
        x: The solution, in the structure of `x0`. After a failure, the best point found, or the
            one that shows the problem to be `INFEASIBLE` or `UNBOUNDED`.
        value: The objective at `x`, or 0 for an `LCP` or a `VI`.
        multipliers: The `Multipliers` at `x`.
        status: An integer array that compares with `Status`.
        success: Whether `status` is `SOLVED`, which promises `residual <= 100 * tol`.
        iterations: The number of Newton-type steps computed.
        residual: The backward error: the largest residual of an optimality condition over the size
            of its own terms. It does not depend on the units of the objective, rows or unknowns.
        history: A `History` if one was asked for, else None.
        certificate: A `Certificate` from the path-following solvers and `DualActiveSet`, and None
            from the others.
        stopped_at_kink: Whether the solve failed on or near a kink that `nonsmooth=True` would
            lift. It is None if the problem has no such kink, or calls back into Python.

    Example:
        >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
        >>> solution = jd.solve(problem)
        >>> print(solution.success, solution.x.round(3), solution.value.round(3))
        True [0.5 0.5] 0.5
    """

    x: PyTree
    value: Array
    multipliers: Multipliers
    status: Array
    success: Array
    iterations: Array
    residual: Array
    history: History | None
    certificate: Certificate | None = None
    stopped_at_kink: Array | None = None

    @property
    def message(self) -> str:
        """Put the status into words.

        Returns:
            The name and the `Status.message` of each status that occurs, one on each line.
            A last line says so if a solve stopped at a kink.

        Raises:
            TypeError: If the status is traced, as under `jit`.

        Example:
            >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
            >>> jd.solve(problem).message
            'SOLVED: The optimality conditions hold to the tolerance.'
        """
        return describe(np.asarray(self.status), self.stopped_at_kink)

    def summary(self) -> Summary:
        """Count the problems by status, over all batch axes.

        Returns:
            A `Summary`, which prints as a table.

        Raises:
            TypeError: If the solution is traced, as under `jit`.

        Example:
            >>> problem = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x.sum() - 1)
            >>> jd.solve(problem).summary().counts[jd.Status.SOLVED]
            1
        """
        status, iterations = np.asarray(self.status), np.asarray(self.iterations)
        return Summary(
            {code: int(np.count_nonzero(status == code)) for code in Status},
            float(np.median(iterations)) if iterations.size else 0.0,
            int(iterations.max(initial=0)),
            float(np.asarray(self.residual)[status == Status.SOLVED].max(initial=0.0)),
        )


def describe(status: np.ndarray, at_kink: Array | None = None) -> str:
    """Put one status code, or an array of them, into words."""
    lines = []
    for code, count in zip(*np.unique(status, return_counts=True), strict=True):
        share = f" ({count} of {status.size})" if status.ndim else ""
        lines.append(f"{Status(code).name}{share}: {Status(code).message}")
    if at_kink is not None and (stopped := np.count_nonzero(np.asarray(at_kink))):
        which = f"{stopped} of the {status.size} solves" if status.ndim else "The solve"
        lines.append(f"{which} {KINK_ADVICE}")
    return "\n".join(lines)
